import { Context, type MiddlewareHandler } from 'hono'
import { fieldsOf } from '../../cache/web/messages.ts'
import type { Decision, Gate } from '../../gateway/policy.ts'
import { type Fields, filterFields } from '../../http/fields.ts'

/** Takes the lower-case `names` off a reply, and adds `lines`. */
export function replacingFields(names: readonly string[], lines: Fields): (fields: Fields) => Fields {
  const replaced = new Set(names)
  return (fields) => filterFields(fields, (name) => !replaced.has(name)).concat(lines)
}

/** For middleware that sets the same fields on every reply. It is run once, on an empty one, to learn them. */
export function withFixedFields(
  run: MiddlewareHandler,
  removed: readonly string[] = [],
): { run: MiddlewareHandler; gate: Gate } {
  // The outcome is kept and not the promise, which on Workers would belong to one request.
  let known: Decision | undefined
  async function learn(): Promise<Decision> {
    const c = new Context(new Request('http://localhost/'))
    await run(c, async () => {})
    const lines = fieldsOf(c.res.headers)
    known = { finish: replacingFields([...removed, ...c.res.headers.keys()], lines) }
    return known
  }
  return { run, gate: () => known ?? learn() }
}
