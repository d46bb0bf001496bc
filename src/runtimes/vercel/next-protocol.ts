// Middleware tells Next.js what to do with a request in the x-middleware-* fields of a Response. These are the ones that
// NextResponse writes, so Next.js need not be imported.

import { headersOf } from '../../cache/web/messages.ts'
import { type Fields, fieldLines, filterFields, getField, hasField, listMembers, withField } from '../../http/fields.ts'

const OVERRIDES = 'x-middleware-override-headers'
const OVERRIDE = 'x-middleware-request-'
export const REWRITE = 'x-middleware-rewrite'
const NEXT = 'x-middleware-next'
/** Next.js finds the nonce for its own scripts in these fields of the request. */
const CSP = ['content-security-policy', 'content-security-policy-report-only']

/** The request as the app is to get it. */
export interface Onward {
  readonly fields: Fields
  /** Set if the path or query has changed. */
  readonly rewrittenTo: string | undefined
}

/** Whether a reply is an instruction to go on, such as `NextResponse.next()`. */
export function isInstruction(headers: Headers): boolean {
  return headers.has(NEXT) || headers.has(REWRITE)
}

/** All the fields that an instruction gives the request, if it changes them. */
export function overridesIn(headers: Headers): Record<string, string | undefined> | undefined {
  const names = listMembers(headers.get(OVERRIDES) ?? undefined)
  if (names.length === 0) return undefined
  return Object.fromEntries(names.map((name) => [name, headers.get(OVERRIDE + name) ?? undefined]))
}

/** What is left of an instruction once the request has been changed as it says. */
export function withoutOverrides(fields: Fields): Fields {
  return filterFields(fields, (name) => name !== NEXT && name !== OVERRIDES && !name.startsWith(OVERRIDE))
}

/** Lets the request go on. `reply` has the fields to be added to the app's. */
export function goOn({ fields, rewrittenTo }: Onward, status: number, reply: Fields): Response {
  const headers = headersOf(filterFields(reply, (name) => name !== 'x-cache' && name !== 'cache-status'))
  if (!headers.has(REWRITE) && rewrittenTo !== undefined) {
    headers.delete(NEXT)
    headers.set(REWRITE, rewrittenTo)
  }
  // Next.js replaces Vary on a page, so a cache further down would give one visitor's rewrite to all.
  if (headers.has(REWRITE) && headers.has('vary') && !headers.has('cache-control'))
    headers.set('cache-control', 'private')
  // This replaces the app's field, which may have said no-store.
  if (headers.get('cache-control') === 'private') headers.append('cache-control', 'no-store')
  if (!isInstruction(headers)) headers.set(NEXT, '1')
  if (!hasField(reply, OVERRIDES)) overrideRequest(headers, requestFields(fields, reply))
  return new Response(null, { status, headers })
}

function requestFields(fields: Fields, reply: Fields): Fields {
  // The router in the browser sends the one about prefetching.
  const isProtocol = (name: string) => name.startsWith('x-middleware-') && name !== 'x-middleware-prefetch'
  let kept = filterFields(fields, (name) => !isProtocol(name) && !CSP.includes(name))
  for (const name of CSP) {
    const policy = getField(reply, name)
    if (policy !== undefined) kept = withField(kept, name, policy)
  }
  return kept
}

/** Next.js drops each field that is not listed. */
function overrideRequest(headers: Headers, fields: Fields): void {
  const names = new Set(Array.from(fieldLines(fields), ([name]) => name.toLowerCase()))
  for (const name of names) headers.set(OVERRIDE + name, getField(fields, name) as string)
  headers.set(OVERRIDES, [...names].join(','))
}

/** A reply of the middleware's own. Next.js throws on a Location that is not absolute. */
export function answerWith(response: Response, base: string): Response {
  // With one of these, Next.js would run the app in spite of a refusal.
  for (const name of [NEXT, REWRITE]) response.headers.delete(name)
  const location = response.headers.get('location')
  if (location !== null && !URL.canParse(location) && URL.canParse(location, base))
    response.headers.set('location', new URL(location, base).href)
  return response
}
