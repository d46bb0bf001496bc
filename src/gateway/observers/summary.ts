// What the access log, spans and events all say of a request, so that they agree.

import type { Forward, Outcome } from '../../http/cache-status.ts'
import { getField } from '../../http/fields.ts'
import type { Address } from '../../http/message.ts'
import { codeOf } from '../../support/errors.ts'
import { clientAddress, type TrustTest } from '../forwarding.ts'
import type { UpstreamFetch } from '../observer.ts'
import type { Trail } from '../trail.ts'
import { addressAt } from '../upstream/origins.ts'
import { parseTraceparent } from './trace-context.ts'

/** Who asked for what. */
export interface Asked {
  /** The client's, through any trusted proxies. */
  readonly address: string | undefined
  readonly method: string
  readonly host: string
  /** Without the query. */
  readonly path: string
  readonly route: string
  readonly requestId: string | undefined
  readonly traceId: string | undefined
}

/** What came of it. */
export interface Served {
  /** 499 if the client left before the reply. */
  readonly status: number
  /** As in X-Cache. */
  readonly outcome: Outcome
  /** The `detail` in Cache-Status. */
  readonly reason: string
  /** The `fwd` in Cache-Status. */
  readonly forward: Forward | undefined
  readonly collapsed: boolean
  /** Of the body. */
  readonly bytes: number
  /** False if the body broke off, or the client left. */
  readonly complete: boolean
  /** In milliseconds, to the end of the body. */
  readonly duration: number
  /** The milliseconds for which it waited on fetches of its own, if it made any. */
  readonly originTime: number | undefined
}

export function addressOfClient({ request, client }: Trail, isTrusted: TrustTest): string | undefined {
  return clientAddress(request.fields, client.peer, isTrusted)
}

export function askedIn(trail: Trail, isTrusted: TrustTest, show: (target: string) => string): Asked {
  const { method, host, target, fields } = trail.request
  const handled = trail.replacement ?? trail
  // Hono's own middleware sets the variable, and a load balancer the field.
  const id: unknown =
    handled.requestId ?? handled.admitted?.context?.get('requestId') ?? getField(fields, 'x-request-id')
  return {
    address: addressOfClient(trail, isTrusted),
    method,
    host,
    path: show(target),
    route: handled.route.name,
    requestId: typeof id === 'string' && id.length <= 255 ? id : undefined,
    traceId: trail.traceId ?? parseTraceparent(getField(fields, 'traceparent'))?.traceId,
  }
}

/** For a trail that has just ended. */
export function servedIn(trail: Trail): Served {
  const { cacheStatus, originTime } = trail.replacement ?? trail
  return {
    status: trail.status,
    outcome: cacheStatus.outcome,
    reason: cacheStatus.detail,
    forward: cacheStatus.forward,
    collapsed: cacheStatus.collapsed === true,
    bytes: trail.bytes,
    complete: trail.isWhole,
    duration: rounded(performance.now() - trail.startedAt),
    originTime: originTime && rounded(originTime),
  }
}

/** To the microsecond. */
export function rounded(milliseconds: number): number {
  return Math.round(milliseconds * 1000) / 1000
}

/** Nothing for a handler, or for a pool that has tried no target. */
export function destinationOf({ trail, request }: UpstreamFetch): Address | undefined {
  const upstream = trail.route.settings?.upstream
  return typeof upstream === 'object' && !('targets' in upstream) ? addressAt(upstream, request.target) : trail.sentTo
}

/** Only the code, since the message of a handler's error could hold anything. */
export function failureOf({ reply, error }: UpstreamFetch): string | undefined {
  if (reply) return undefined
  return codeOf(error)
}
