// A short way to write JSON Schema.

export type Shape = Readonly<Record<string, unknown>>

export const TEXT: Shape = { type: 'string' }
export const NUMBER: Shape = { type: 'number' }
export const INTEGER: Shape = { type: 'integer' }
export const FLAG: Shape = { type: 'boolean' }
export const TEXTS = listOf(TEXT)

export function listOf(items: Shape): Shape {
  return { type: 'array', items }
}

export function mapOf(values: Shape): Shape {
  return { type: 'object', additionalProperties: values }
}

export function oneOf(...choices: string[]): Shape {
  return { type: 'string', enum: choices }
}

export function orNull(shape: Shape): Shape {
  return { anyOf: [shape, { type: 'null' }] }
}

export function about(description: string, shape: Shape): Shape {
  return { ...shape, description }
}

export function named(name: string): Shape {
  return { $ref: `#/components/schemas/${name}` }
}

/** Given a type, the compiler checks that the members are that type's. */
export function object<Type = Record<string, unknown>>(
  properties: NoInfer<Record<keyof Type, Shape>>,
  optional: NoInfer<readonly (keyof Type)[]> | 'all' = [],
): Shape {
  const required = Object.keys(properties).filter(
    (name) => optional !== 'all' && !optional.includes(name as keyof Type),
  )
  return { type: 'object', properties, ...(required.length > 0 && { required }) }
}
