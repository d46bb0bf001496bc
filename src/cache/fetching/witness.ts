import type { HttpRequest, Reply } from '../../http/message.ts'
import type { Exchange, Refusal, Storability } from '../../http/storability.ts'
import type { Entry } from '../entry.ts'
import type { Passage, Visit } from '../visit.ts'
import type { Plan } from './fill.ts'
import { ask, type Call } from './upstream.ts'

/** Follows one request through the cache. Nothing that it does changes a decision. */
export interface Witness {
  /** Stands round each request that goes upstream, including a refresh that outlasts the client. */
  fetch(request: HttpRequest, call: Call, send: (request: HttpRequest) => Promise<Reply>): Promise<Reply>
  judged(judgement: Judgement): void
  /** The whole of the reply that was last judged is in the cache. */
  stored?(entry: Entry): void
}

/** What the cache made of a reply that it fetched in the hope of storing it. */
export interface Judgement {
  readonly visit: Visit
  readonly plan: Plan
  /** What `storability` was given. After a 304, it has the stored status and the updated fields. */
  readonly exchange: Exchange
  readonly verdict: Storability
  /** Why it is not stored, which may be so even if the verdict allows it. */
  readonly reason: Refusal | 'head' | undefined
  /** The origin confirmed the stale entry. */
  readonly renewed: boolean
}

export function askUpstream({ engine, upstream, witness }: Passage, request: HttpRequest, call: Call): Promise<Reply> {
  const send = (sent: HttpRequest) => ask(upstream, sent, call, engine.deadline)
  return witness ? witness.fetch(request, call, send) : send(request)
}
