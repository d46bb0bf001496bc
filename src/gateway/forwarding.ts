import ipaddr from 'ipaddr.js'
import { normaliseHost } from '../http/address.ts'
import { type Fields, getField, hopByHopIn, listMembers } from '../http/fields.ts'
import type { HttpRequest } from '../http/message.ts'
import type { Client } from './inbound.ts'
import type { AddressRange } from './options.ts'

// Fields with which a proxy tells an origin about the request. None is in the key, so a client that could set one could
// poison the cache. Underscores count as dashes, as they do behind CGI.
const SAID_BY_PROXIES =
  /^(x[-_](forwarded([-_]|$)|real[-_]ip$|original[-_](url|host)$|rewrite[-_]url$)|forwarded$|surrogate[-_]capability$)/
const ALWAYS_REWRITTEN = /^x-forwarded-(for|host|proto)$/

export type TrustTest = (peer: string | undefined) => boolean

export function trustTest(ranges: readonly AddressRange[]): TrustTest {
  let last = { peer: '', trusted: false }
  return (peer) => {
    if (ranges.length === 0 || peer === undefined) return false
    if (peer !== last.peer) {
      const address = ipaddr.isValid(peer) ? ipaddr.process(peer) : undefined
      last = { peer, trusted: ranges.some((range) => address?.kind() === range[0].kind() && address.match(range)) }
    }
    return last.trusted
  }
}

/**
 * The request as the origin is to see it: without hop-by-hop fields, and with X-Forwarded-For, -Host and -Proto. It is
 * made before the cache looks, so that keys and Vary go by what the origin saw.
 */
export function forwarded(request: HttpRequest, client: Client, isTrusted: boolean): HttpRequest {
  const sent = request.fields
  const isHopByHop = hopByHopIn(sent)
  const dropped = isTrusted ? ALWAYS_REWRITTEN : SAID_BY_PROXIES
  const fields: string[] = []
  for (let i = 0; i < sent.length; i += 2) {
    const name = (sent[i] as string).toLowerCase()
    if (!isHopByHop(name) && !dropped.test(name)) fields.push(sent[i] as string, sent[i + 1] as string)
  }

  let { scheme, host } = request
  let chain = client.peer
  if (isTrusted) {
    const proto = lastMember(sent, 'x-forwarded-proto')
    if (proto === 'http' || proto === 'https') scheme = proto
    host = normaliseHost(lastMember(sent, 'x-forwarded-host') ?? host, scheme) ?? host
    chain = [...listMembers(getField(sent, 'x-forwarded-for')), client.peer].join(', ')
  }
  if (chain !== undefined) fields.push('X-Forwarded-For', chain)
  fields.push('X-Forwarded-Host', host, 'X-Forwarded-Proto', scheme)
  if (client.wantsWebSocket) fields.push('Upgrade', 'websocket')
  return { scheme, host, target: request.target, method: request.method, fields, body: request.body }
}

/** The last is the one that the nearest proxy wrote. */
function lastMember(fields: Fields, name: string): string | undefined {
  return listMembers(getField(fields, name)).at(-1)?.toLowerCase()
}
