import type { Context, Next } from 'hono'
import { keptPrivate } from '../../http/downstream.ts'
import { changeReply } from './messages.ts'

/** Lets a known caller through. A cache further down could not check the next one, so it is told to keep nothing. */
export async function admit(c: Context, next: Next): Promise<void> {
  await next()
  changeReply(c, keptPrivate)
}

/** A claim by its name or, if none has that, by a path with dots such as `realm_access.roles`. */
export function claimAt(claims: unknown, name: string): unknown {
  const own = (holder: unknown, key: string) => (Object.hasOwn(Object(holder), key) ? Object(holder)[key] : undefined)
  return own(claims, name) ?? name.split('.').reduce(own, claims) ?? undefined
}
