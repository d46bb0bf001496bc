import { ForeshoreError } from '../errors.ts'

interface BindingKind {
  readonly kind: string
  /** Where Wrangler's config declares it. */
  readonly section: string
  /** One that this kind has, and the others do not. */
  readonly method: string
}

export function bindingIn<Binding>(env: unknown, name: string, { kind, section, method }: BindingKind): Binding {
  const binding: unknown = Object(env)[name]
  if (typeof Object(binding)[method] === 'function') return binding as Binding
  const problem =
    binding === undefined ? `The Worker has no binding named ${name}` : `The binding ${name} is no ${kind}`
  throw new ForeshoreError(
    'invalid-options',
    `${problem}; declare a ${kind} of that name under ${section} in wrangler.jsonc`,
  )
}
