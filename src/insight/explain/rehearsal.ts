// The cache's own code handles the request, on a shadow of the node. So the outcome is not a guess at what it would do.

import type { Backend } from '../../backend/ports.ts'
import type { Entry } from '../../cache/entry.ts'
import type { Call, Upstream } from '../../cache/fetching/upstream.ts'
import type { Judgement, Witness } from '../../cache/fetching/witness.ts'
import { failureReply } from '../../cache/replies/failure.ts'
import { needsSlowParts, type Passage, type SlowParts, slowParts, type Visit, visitOf } from '../../cache/visit.ts'
import type { Serve } from '../../gateway/probe.ts'
import type { CacheStatus } from '../../http/cache-status.ts'
import { type HttpRequest, isRetrieval, type Reply } from '../../http/message.ts'
import type { Exchange } from '../../http/storability.ts'
import { type ByteStream, discard, isStream } from '../../support/bytes.ts'
import type { Cancellation } from '../../support/cancellation.ts'
import { clientGone, ForeshoreError } from '../../support/errors.ts'
import { SECOND } from '../../support/units.ts'
import { readOnly, shadowNode } from './shadow.ts'
import { type Holding, holdings } from './tiers.ts'

/** However long the route would wait. */
export const ORIGIN_DEADLINE = 30 * SECOND

const UNREAD: ByteStream = { read: async () => undefined, cancel() {} }

export interface Rehearsal {
  /** As the policies left it, and with the real engine. */
  readonly passage: Passage
  readonly visit: Visit
  readonly slow: SlowParts | undefined
  /** Read-only. */
  readonly backend: Backend
  readonly tiers: readonly Holding[]
  /** The stored reply that suits the request, fresh or not. */
  readonly stored: Entry | undefined
  readonly status: CacheStatus
  /** The origin's reply, if it was asked and gave one. */
  readonly exchange: Exchange | undefined
  readonly judgement: Judgement | undefined
  /** Why the origin gave none. */
  readonly failure: unknown
}

interface Stage {
  readonly serve: Serve
  readonly backend: Backend
  readonly cancellation: Cancellation
}

/** Rejects only if the request has no key, as when the route's key function throws. */
export async function rehearse(passage: Passage, stage: Stage): Promise<Rehearsal> {
  const { engine, request, upstream, caller } = passage
  if (!isRetrieval(request.method) || request.body !== null) {
    throw new ForeshoreError(
      'invalid-explain',
      'A policy gives the request another method or a body, so it was not sent',
    )
  }
  const slow = needsSlowParts(passage) ? await slowParts(passage) : undefined
  const visit = visitOf(passage, slow)
  const backend = readOnly(stage.backend)
  const { clock, view } = engine.node
  if (view?.state === 'behind') await stage.cancellation.race<unknown>(view.settled())
  const tiers = await holdings(visit, backend)

  const node = shadowNode(visit, backend)
  const record = new Recorder(visit)
  const reply = await settled(() =>
    stage.serve({
      engine: {
        ...engine,
        node,
        deadline: { clock, timeout: Math.min(engine.deadline.timeout, ORIGIN_DEADLINE) },
        report() {},
      },
      request,
      upstream: headsOnly(upstream),
      caller: { ...caller, cancellation: stage.cancellation },
      witness: record,
    }),
  )
  discard(reply.body)
  const usable = tiers.filter(({ suits }) => suits)
  const stored = (usable.find(({ state }) => state === 'fresh') ?? usable[0])?.entry
  const { exchange, judgement, failure } = record
  const status = reply.cacheStatus as CacheStatus
  return { passage, visit, slow, backend, tiers, stored, status, exchange, judgement, failure }
}

async function settled(serve: () => Reply | Promise<Reply>): Promise<Reply> {
  try {
    return await serve()
  } catch (error) {
    return failureReply(error)
  }
}

/** No decision in Cache-Status waits for a body. */
function headsOnly(upstream: Upstream): Upstream {
  return {
    ...upstream,
    async send(request, call) {
      const reply = await upstream.send(request, call)
      if (!isStream(reply.body)) return reply
      discard(reply.body)
      return { ...reply, body: UNREAD }
    },
  }
}

class Recorder implements Witness {
  exchange: Exchange | undefined
  judgement: Judgement | undefined
  failure: unknown
  readonly #visit: Visit

  constructor(visit: Visit) {
    this.#visit = visit
  }

  async fetch(request: HttpRequest, call: Call, send: (request: HttpRequest) => Promise<Reply>): Promise<Reply> {
    // A refresh behind a stale reply would change nothing of the answer.
    if (call.background) throw clientGone()
    const { engine, audience, wishes } = this.#visit
    const { clock } = engine.node
    const asked = { method: request.method, audience, noStore: !!wishes.noStore, requestedAt: clock.now() }
    try {
      const reply = await send(request)
      this.exchange ??= { ...asked, status: reply.status, fields: reply.fields, receivedAt: clock.now() }
      return reply
    } catch (error) {
      this.failure = error
      throw error
    }
  }

  judged(judgement: Judgement): void {
    this.judgement = judgement
    this.exchange = judgement.exchange
  }
}
