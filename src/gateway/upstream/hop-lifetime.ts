// A reply that a redirect led to is stored under the redirect's URL, and so is good only while the redirect is.

import { generalDirectives } from '../../http/cache-control.ts'
import { formatHttpDate, parseHttpDate } from '../../http/date.ts'
import { withDirective } from '../../http/downstream.ts'
import { type Fields, getField, listMembers, withField, withoutFields } from '../../http/fields.ts'
import { bornAt, dateOf, explicitLifetime, heuristicLifetime } from '../../http/freshness.ts'
import { governingDirectives } from '../../http/governing-directives.ts'
import type { Reply } from '../../http/message.ts'
import { defaultTtlFor, type StoragePolicy } from '../../http/storability.ts'
import { SECOND } from '../../support/units.ts'

export type DefaultTtl = StoragePolicy['defaultTtl']

const CONTROLS = ['Cache-Control', 'CDN-Cache-Control', 'Cloudflare-CDN-Cache-Control', 'Surrogate-Control']

/** The fields of `final`, with no lifetime that outlasts one which `hop` states. None is ever lengthened. */
export function expiringWith(
  hop: Fields,
  final: Pick<Reply, 'status' | 'fields'>,
  { now, defaultTtl }: { now: number; defaultTtl: DefaultTtl },
): Fields {
  const governing = governingDirectives(hop)
  const { noCache, mustRevalidate, proxyRevalidate } = governing.directives
  const lifetime = noCache ? 0 : explicitLifetime(hop, governing, now)?.duration
  if (lifetime === undefined) return final.fields

  const timing = { requestedAt: now, receivedAt: now }
  // Each lifetime counts from the birth of its own reply.
  const headStart = bornAt(hop, timing) - bornAt(final.fields, timing)
  const secondsFor = (length: number) => (length === 0 ? 0 : Math.max(0, Math.round((length + headStart) / SECOND)))
  const general = generalDirectives(hop)
  const shared = secondsFor(lifetime)
  const browser = secondsFor(general.noCache ? 0 : Math.min(lifetime, general.maxAge ?? lifetime))

  let fields = final.fields
  for (const name of CONTROLS) {
    const members = listMembers(getField(fields, name.toLowerCase()))
      .filter((member) => !/^stale-/i.test(member))
      .map((member) => capped(member, name === 'Cache-Control' && /^max-age/i.test(member) ? browser : shared))
    fields =
      members.length > 0 ? withField(fields, name, members.join(', ')) : withoutFields(fields, name.toLowerCase())
  }
  const latest = dateOf(fields, now) + browser * SECOND
  if ((parseHttpDate(getField(fields, 'expires'), now) ?? 0) > latest) {
    fields = withField(fields, 'Expires', formatHttpDate(latest))
  }

  // An assumed lifetime is not stated in shorter form, since a stated one would also cover requests with cookies.
  const fallback = defaultTtlFor(defaultTtl, final.status)
  const isAssumed = !explicitLifetime(fields, governingDirectives(fields), now)
  const assumed = isAssumed ? (fallback ?? heuristicLifetime(fields, now)?.duration ?? 0) : 0
  if (noCache || (isAssumed && (shared === 0 || assumed > bornAt(hop, timing) + lifetime - now))) {
    return withDirective(fields, 'no-cache', /^no-cache$/i)
  }
  // Unlike must-revalidate, this lets no reply to a request with Authorization be shared (RFC 9111 §3.5).
  return mustRevalidate || proxyRevalidate ? withDirective(fields, 'proxy-revalidate', /^proxy-revalidate$/i) : fields
}

/** Surrogate-Control's `+30` is a stale window, and goes as the others do. */
function capped(member: string, most: number): string {
  return member.replace(
    /^(max-age|s-maxage)="?(\d+)(?:\+\d+)?"?/i,
    (_, name, seconds) => `${name}=${Math.min(Number(seconds), most)}`,
  )
}
