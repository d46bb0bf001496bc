import * as v from 'valibot'
import { nameSchema } from '../support/names.ts'
import { check, durationWithin, parsedBy } from '../support/schema.ts'

export const ttlSchema = durationWithin('100ms', '24h')
export const waitSchema = durationWithin('0s', '24h')

export const termsEntries = { ttl: v.optional(ttlSchema, '30s'), wait: v.optional(waitSchema, 0) }

export function checkName(name: unknown): string {
  return check(nameSchema, name, { root: 'name', code: 'invalid-lock' })
}

export const serviceUrl = parsedBy((input) => {
  const text = input.includes('://') ? input : `http://${input}`
  if (!URL.canParse(text)) return undefined
  const { protocol, origin, pathname, username, password, search } = new URL(text)
  return /^https?:$/.test(protocol) && username + password + search === ''
    ? origin + pathname.replace(/\/+$/, '')
    : undefined
}, 'is not the URL of a lock service; write one such as http://127.0.0.1:8788')
