// Sends one request through a gateway's routes and policies, rehearses the cache's part, and tells what came of it.

import type { Backend } from '../../backend/ports.ts'
import { failureReply } from '../../cache/replies/failure.ts'
import type { Dispatch } from '../../gateway/inbound.ts'
import { NO_ROUTE, type RouteView } from '../../gateway/observer.ts'
import type { Probe } from '../../gateway/probe.ts'
import { withCacheStatus } from '../../http/cache-status.ts'
import type { Fields } from '../../http/fields.ts'
import type { Address, Reply } from '../../http/message.ts'
import { discard } from '../../support/bytes.ts'
import { Cancellation } from '../../support/cancellation.ts'
import { ForeshoreError, hasCode } from '../../support/errors.ts'
import { SECOND } from '../../support/units.ts'
import { accountOf, type Journey } from './account.ts'
import type { Explanation } from './explanation.ts'
import { ownAnswer } from './own-answer.ts'
import { ORIGIN_DEADLINE, type Rehearsal, rehearse } from './rehearsal.ts'

/** For the policies and the origin together. */
export const DEADLINE = ORIGIN_DEADLINE + 10 * SECOND

export interface Inquiry {
  readonly address: Address
  readonly method: 'GET' | 'HEAD'
  readonly fields: Fields
  /** The client's address. */
  readonly ip: string | undefined
  readonly source: Explanation['source']
  /** For a gateway that has no config: its upstream, which the lines of a fix must then name. */
  readonly origin: string | undefined
  /** The gateway's, which a config leaves out of its routes' paths. */
  readonly basePath: string
  readonly signal: AbortSignal
}

interface Explained {
  readonly dispatch: Dispatch
  readonly backend: Backend
}

export async function explain({ dispatch, backend }: Explained, inquiry: Inquiry): Promise<Explanation> {
  const cancellation = Cancellation.following(inquiry.signal)
  let isLate = false
  const stopTimer = backend.clock.after(DEADLINE, () => {
    isLate = true
    cancellation.cancel()
  })
  try {
    return accountOf(await cancellation.race(follow({ dispatch, backend }, inquiry, cancellation)), inquiry)
  } catch (error) {
    if (!isLate) throw error
    throw new ForeshoreError('origin-timeout', `The route's policies did not finish in ${DEADLINE / SECOND} seconds`)
  } finally {
    stopTimer()
    cancellation.cancel()
  }
}

/** What policies get back. It has no body for them to work on. */
const NO_CONTENT: Reply = { status: 204, fields: [], body: null }

async function follow(
  { dispatch, backend }: Explained,
  inquiry: Inquiry,
  cancellation: Cancellation,
): Promise<Journey> {
  const { address, method, fields, ip } = inquiry
  let way: { route: RouteView; policies: readonly unknown[] } | undefined
  let rehearsing: Promise<Rehearsal> | undefined
  let hasCacheAnswered = false
  const probe: Probe = {
    routed(route, policies) {
      way ??= { route, policies: route.settings ? [...policies, ...route.settings.policies] : policies }
    },
    async reached(passage, serve) {
      rehearsing ??= rehearse(passage, { serve, backend, cancellation })
      const reply = await rehearsing.then(({ status }) => withCacheStatus(NO_CONTENT, status), failureReply)
      hasCacheAnswered = true
      return reply
    },
  }

  const request = { ...address, method, fields: ['Host', address.host, ...fields], body: null }
  const reply = await dispatch(request, { cancellation, peer: ip, probe })
  // A policy such as `timeout` may answer while the cache is still at work.
  const isCaches = hasCacheAnswered
  const rehearsal = await rehearsing?.catch((error) => {
    if (hasCode(error, 'invalid-explain')) throw error
    return undefined
  })
  const answer = isCaches && rehearsal ? undefined : await ownAnswer(reply, cancellation)
  discard(reply.body)
  return { route: NO_ROUTE, policies: [], ...way, rehearsal, answer }
}
