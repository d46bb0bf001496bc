import type { Call } from '../../cache/fetching/upstream.ts'
import { pathOf, urlOf } from '../../http/address.ts'
import { keptPrivate, withDirective } from '../../http/downstream.ts'
import { type Fields, filterFields, getField, hasField, listMembers } from '../../http/fields.ts'
import { governingDirectives } from '../../http/governing-directives.ts'
import { hostMatcher } from '../../http/host-pattern.ts'
import { isSameOrigin } from '../../http/invalidation.ts'
import type { Address, HttpRequest, Reply } from '../../http/message.ts'
import { addressAsGiven, locationOf, redirected } from '../../http/redirect.ts'
import { varyAlsoOn } from '../../http/vary.ts'
import { discard } from '../../support/bytes.ts'
import type { Clock } from '../../support/clock.ts'
import { ForeshoreError } from '../../support/errors.ts'
import { type DefaultTtl, expiringWith } from './hop-lifetime.ts'
import type { Member } from './member.ts'

const MAX_REDIRECTS = 5

/** Another host is told what is wanted, and nothing of who wants it. */
const FOR_OTHER_HOSTS = /^(accept(-.*)?|content-.*|user-agent|range|if-.*|via)$/

interface Following {
  readonly mayGoTo: (address: Address) => boolean
  readonly send: (request: HttpRequest, call: Call) => Promise<Reply>
  /** The client is known, to the origin or to a policy. */
  readonly hasCredentials: boolean
  readonly clock: Clock
  readonly defaultTtl: DefaultTtl
}

/** `sent` has the origin's own address. A redirect that may not be followed is the reply. */
export async function followRedirects(
  sent: HttpRequest,
  first: Reply,
  call: Call,
  following: Following,
): Promise<Reply> {
  const passed: Fields[] = []
  for (let [request, reply] = [sent, first]; ; reply = await following.send(request, call)) {
    const next = nextRequest(request, reply)
    // Only the client can keep the cookie, and bring it to the next page.
    const needsClient =
      next && hasField(reply.fields, 'set-cookie') && isSameOrigin(request, sent) && isSameOrigin(next, sent)
    if (!next || needsClient || !following.mayGoTo(next)) {
      const { status } = reply
      return {
        ...reply,
        fields: passed.reduce((fields, hop) => boundBy(hop, { status, fields }, following), reply.fields),
      }
    }
    discard(reply.body)
    if (passed.push(reply.fields) > MAX_REDIRECTS) {
      throw new ForeshoreError('too-many-redirects', `The origin redirected more than ${MAX_REDIRECTS} times`)
    }
    request = isSameOrigin(next, request)
      ? next
      : { ...next, fields: filterFields(next.fields, (name) => FOR_OTHER_HOSTS.test(name)) }
  }
}

/** Whether an address belongs to a target that may not serve the request. Those on one host are told apart by path. */
export function leadsOutside(
  next: Address,
  { inside, outside }: Record<'inside' | 'outside', readonly Member[]>,
): boolean {
  if (!outside.some(({ settings }) => hostMatcher(settings.url.host)(next))) return false
  const fitOf = ({ settings: { url } }: Member) => {
    const base = url.target.replace(/\/?$/, '/')
    return isSameOrigin(url, next) && `${pathOf(next.target)}/`.startsWith(base) ? base.length : 0
  }
  return Math.max(0, ...inside.map(fitOf)) < Math.max(1, ...outside.map(fitOf))
}

function nextRequest(request: HttpRequest, reply: Reply): HttpRequest | undefined {
  const location = locationOf(reply)
  const address = location === undefined ? undefined : addressAsGiven(location, urlOf(request))
  if (!address || (request.scheme === 'https' && address.scheme === 'http')) return undefined
  return redirected(request, reply.status, address)
}

/** Where a redirect leads may depend on who asked, though what is there is public. */
function boundBy(
  hop: Fields,
  final: Pick<Reply, 'status' | 'fields'>,
  { hasCredentials, clock, defaultTtl }: Following,
): Fields {
  const { directives } = governingDirectives(hop)
  const isPersonal = directives.private || (hasCredentials && !directives.public && directives.sMaxAge === undefined)
  const fields = varyAlsoOn(
    expiringWith(hop, final, { now: clock.now(), defaultTtl }),
    listMembers(getField(hop, 'vary')),
  )
  if (directives.noStore)
    return withDirective(keptPrivate(fields), 'no-store', isPersonal ? /^no-store$/i : /^(no-store|private)$/i)
  return isPersonal ? keptPrivate(fields) : fields
}
