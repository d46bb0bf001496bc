// What caches between the gateway and its clients are told.

import { SECOND } from '../support/units.ts'
import { generalDirectives } from './cache-control.ts'
import { formatHttpDate } from './date.ts'
import { type Fields, filterFields, getField, hasField, listMembers, withField, withoutFields } from './fields.ts'
import { bornAt, explicitLifetime } from './freshness.ts'
import { governingDirectives } from './governing-directives.ts'
import { varyAlsoOn } from './vary.ts'

const FOR_SHARED_CACHES = /(^|-)(cdn-cache|surrogate|edge)-control$|^x-accel-expires$/
const forSharedCaches = (fields: Fields) => filterFields(fields, (name) => FOR_SHARED_CACHES.test(name))
const forAllCaches = (fields: Fields) => filterFields(fields, (name) => !FOR_SHARED_CACHES.test(name))

export function withDirective(fields: Fields, directive: string, replaced: RegExp): Fields {
  const kept = listMembers(getField(fields, 'cache-control')).filter((member) => !replaced.test(member))
  return withField(fields, 'Cache-Control', [...kept, directive].join(', '))
}

/** For a reply that depends on something which a shared cache further down cannot see. A browser may still keep it. */
export function keptPrivate(fields: Fields): Fields {
  return withDirective(forAllCaches(fields), 'private', /^(public|private|s-maxage)\b/i)
}

/** How long from `now` one kind of cache may use a reply, in whole seconds. A heuristic lifetime counts as none. */
function secondsLeft(fields: Fields, now: number, isShared: boolean): number {
  const all = generalDirectives(fields)
  const directives = isShared ? all : { ...all, sMaxAge: undefined }
  const general = explicitLifetime(fields, { directives, field: 'cache-control' }, now)?.duration ?? 0
  const targeted = isShared ? explicitLifetime(fields, governingDirectives(fields), now)?.duration : undefined
  const lifetime = Math.min(general, targeted ?? general)
  const age = now - bornAt(fields, { requestedAt: now, receivedAt: now })
  return all.noCache ? 0 : Math.max(0, Math.floor((lifetime - age) / SECOND))
}

/** The fields of a page that has been put together from `parts`, which no cache may keep longer or share wider than any. */
export function composedFields(page: Fields, parts: readonly Fields[], now: number): Fields {
  const all = [page, ...parts]
  const directives = all.map(generalDirectives)
  const least = (isShared: boolean) => Math.min(...all.map((fields) => secondsLeft(fields, now, isShared)))
  const vary = parts.flatMap((fields) => listMembers(getField(fields, 'vary')))
  // Whatever a part says to shared caches alone, the page has no way to say.
  const isPrivate =
    directives.some((each) => each.private || each.unsharedFields) ||
    all.some((fields) => hasField(fields, 'set-cookie') || /private|no-/i.test(forSharedCaches(fields).join()))

  const members = isPrivate ? ['private'] : directives.every((each) => each.public) ? ['public'] : []
  if (directives.some(({ noStore }) => noStore)) members.push('no-store')
  else if (directives.some(({ noCache }) => noCache)) members.push('no-cache')
  else {
    const [own, shared] = [least(false), least(true)]
    // s-maxage and must-revalidate would let a reply to a request with Authorization be shared (RFC 9111 §3.5).
    const mayGrant =
      !isPrivate && directives.every((each) => each.public || each.sMaxAge !== undefined || each.mustRevalidate)
    members.push(`max-age=${isPrivate || mayGrant ? own : Math.min(own, shared)}`)
    if (mayGrant && shared !== own) members.push(`s-maxage=${shared}`)
    if (directives.some((each) => each.mustRevalidate || each.proxyRevalidate)) {
      members.push(isPrivate || mayGrant ? 'must-revalidate' : 'no-cache')
    }
  }
  const kept = withoutFields(forAllCaches(page), 'cache-control', 'age', 'date', 'expires')
  const fields = [...kept, 'Cache-Control', members.join(', '), 'Date', formatHttpDate(now)]
  return varyAlsoOn(fields, [...new Map(vary.map((name) => [name.toLowerCase(), name])).values()])
}
