import * as v from 'valibot'
import { type ErrorCode, ForeshoreError } from './errors.ts'
import { parseDuration, parseSize } from './units.ts'

// Every message in a schema completes a sentence that starts with the value received.

/** A schema that reads a number or text with `parse`, which returns `undefined` for what it cannot read. */
export function parsedBy<Output>(parse: (input: string) => Output | undefined, message: string) {
  return v.pipe(
    v.union([v.number(), v.string()], message),
    v.rawTransform<number | string, Output>(({ dataset, addIssue, NEVER }) => {
      const output = parse(String(dataset.value))
      if (output === undefined) addIssue({ message })
      return output ?? NEVER
    }),
  )
}

export const duration = parsedBy(parseDuration, 'is not a duration; write seconds or a unit, such as 300 or "5m"')
export const positiveDuration = v.pipe(duration, v.minValue(1, 'is too short; write at least "1ms"'))
export function durationWithin(least: string, most: string) {
  const [shortest, longest] = [least, most].map(parseDuration) as [number, number]
  return parsedBy((input) => {
    const length = parseDuration(input)
    return length !== undefined && length >= shortest && length <= longest ? length : undefined
  }, `is not a duration from ${least} to ${most}; write seconds or a unit, such as 30 or "5m"`)
}
export const size = parsedBy(parseSize, 'is not a size; write bytes or a unit, such as "16MB"')
export const port = parsedBy(
  (input) => (/^\d{1,5}$/.test(input) && Number(input) <= 65535 ? Number(input) : undefined),
  'is not a port; write a number from 0 to 65535',
)
export function wholeNumber(least: number, most: number) {
  return parsedBy(
    (input) => (/^\d{1,9}$/.test(input) && Number(input) >= least && Number(input) <= most ? Number(input) : undefined),
    `is not a whole number from ${least} to ${most}`,
  )
}

export const flag = v.boolean('is not true or false')
export const text = v.pipe(v.string('is not text'), v.nonEmpty('is empty'))

/** Text that no message may show. */
export function secret(pattern: RegExp, message: string) {
  return v.pipe(
    v.unknown(),
    v.transform((value) => (value === undefined || (typeof value === 'string' && pattern.test(value)) ? value : {})),
    v.string(message),
  )
}

export function listOf<Item extends v.GenericSchema>(item: Item) {
  return v.array(item, 'is not a list')
}

export function oneOf<const Choice extends string>(...choices: Choice[]) {
  return v.picklist(choices, `is not one of ${choices.join(', ')}`)
}

export function callback<Callback>() {
  return v.custom<Callback>((input) => typeof input === 'function', 'is not a function')
}

/** An object that refuses unknown keys, and suggests the key that was probably meant. */
export function options<Entries extends v.ObjectEntries>(entries: Entries) {
  return v.pipe(
    v.custom<unknown>((input) => !Array.isArray(input), 'is a list, not an object'),
    v.strictObject(entries, (issue) => {
      if (issue.expected === 'Object') return 'is not an object'
      if (issue.expected !== 'never') return 'is required'
      return `is not an option; ${suggestion(String(issue.input), Object.keys(entries))}`
    }),
  )
}

export function suggestion(given: string, known: string[]): string {
  const distance = (name: string) => editDistance(given.toLowerCase().slice(0, 64), name.toLowerCase())
  const closest = known.toSorted((a, b) => distance(a) - distance(b))[0]
  return closest !== undefined && distance(closest) <= 2
    ? `did you mean ${closest}?`
    : `the choices are ${known.join(', ')}`
}

function editDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, column) => column)
  for (let i = 0; i < from.length; i++) {
    const next = [i + 1]
    for (let j = 0; j < to.length; j++) {
      const replace = (row[j] as number) + (from[i] === to[j] ? 0 : 1)
      next.push(Math.min(replace, (row[j + 1] as number) + 1, (next[j] as number) + 1))
    }
    row = next
  }
  return row[to.length] as number
}

/** Shows a value in a message, short and without the parts of a URL that may hold a secret. */
export function shown(value: unknown): string {
  if (typeof value === 'string') {
    const safe = value.replace(/^([a-z][a-z0-9+.-]*:\/\/)?.*@/is, '$1***@').replace(/\?.+/s, '?***')
    return JSON.stringify(safe.length > 80 ? `${safe.slice(0, 80)}...` : safe)
  }
  if (typeof value === 'function') return 'a function'
  return typeof value === 'object' && value !== null ? 'the value' : String(value)
}

function explain(issue: v.BaseIssue<unknown>, root: string): string {
  const steps = (issue.path ?? []).map(({ key }) => (typeof key === 'number' ? `[${key}]` : `.${String(key)}`))
  const where = `${root}${steps.join('')}`.replace(/^\./, '')
  if (issue.type === 'strict_object' && issue.expected !== 'Object') return `${where} ${issue.message}`
  return `${where && `${where}: `}${shown(issue.input)} ${issue.message}`
}

/** Parses `input`, or throws an error that says where, what was given, and what would work. */
export function check<Schema extends v.GenericSchema>(
  schema: Schema,
  input: unknown,
  { root = '', code = 'invalid-options' }: { root?: string; code?: ErrorCode } = {},
): v.InferOutput<Schema> {
  const result = v.safeParse(schema, input)
  if (result.success) return result.output
  // A misspelt name also shows up as a missing one; the misspelling is the more useful to hear of.
  const issue = result.issues.find(({ expected }) => expected === 'never') ?? result.issues[0]
  throw new ForeshoreError(code, explain(issue, root))
}
