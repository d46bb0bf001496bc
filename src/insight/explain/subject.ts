import type { Engine } from '../../cache/engine.ts'
import type { Entry } from '../../cache/entry.ts'
import type { Visit } from '../../cache/visit.ts'
import { type Exchange, type Storable, storability } from '../../http/storability.ts'
import { type Obstacles, obstaclesIn } from './obstacles.ts'
import type { Rehearsal } from './rehearsal.ts'

/** The reply that an explanation is about, and what the rules make of it. */
export interface Subject extends Obstacles {
  readonly exchange: Exchange
  readonly policy: Engine['rules']
  readonly from: 'origin' | 'cache'
  /** Absent if there is an obstacle. */
  readonly storable: Storable | undefined
}

/** The origin's reply, unless the client would get a stored one, or the origin gave none. */
export function subjectOf({ exchange, judgement, stored, status, visit }: Rehearsal): Subject | undefined {
  if (!exchange || status.outcome === 'STALE') return stored && fromCache(stored, visit)
  const policy = visit.engine.rules
  const verdict = judgement?.verdict ?? storability(exchange, policy)
  const late = judgement?.reason
  // Some reasons are known only to the fill.
  const { obstacles, cleared } =
    verdict.store && late && late !== 'head'
      ? { obstacles: [late], cleared: verdict }
      : obstaclesIn({ exchange, policy })
  const storable = verdict.store && obstacles.length === 0 ? verdict : undefined
  return { from: 'origin', exchange, policy, obstacles, cleared, storable }
}

/** An entry keeps its terms and not their source, which the rules give again for the kind of request that stored it. */
function fromCache(entry: Entry, { audience, engine: { rules: policy } }: Visit): Subject {
  const { status, fields, requestedAt, receivedAt, terms, tags, variant } = entry
  const asAnyone = { ...audience, authorized: false, cookies: false }
  const exchanges = [asAnyone, audience, { ...asAnyone, authorized: true }].map(
    (sender): Exchange => ({
      method: 'GET',
      audience: sender,
      noStore: false,
      status,
      fields,
      requestedAt,
      receivedAt,
    }),
  )
  const verdicts = exchanges.map((exchange) => storability(exchange, policy))
  const verdict = verdicts.find((each): each is Storable => each.store && each.terms.stated === terms.stated)
  const lifetime = verdict?.lifetime ?? { duration: 0, source: 'none' }
  const storable: Storable = { store: true, lifetime, terms, tags, vary: variant.names, unsharedFields: [] }
  return {
    from: 'cache',
    exchange: { ...(exchanges[0] as Exchange), audience },
    policy,
    obstacles: [],
    cleared: storable,
    storable,
  }
}
