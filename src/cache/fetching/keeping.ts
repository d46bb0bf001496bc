// The changes that a fetch makes to what a node holds, in every tier.

import { hasCredentials } from '../../http/storability.ts'
import type { Entry } from '../entry.ts'
import type { Visit } from '../visit.ts'
import type { Lease } from './fleet.ts'

/** What places a fetch among those of the fleet. */
export interface Standing {
  readonly rank: number
  readonly lease?: Lease | undefined
}

/** A fetch without a lease ranks by when it began, in the microseconds of a lease's token. */
export function standingOf(lease?: Lease): Standing {
  return { rank: lease?.rank ?? Date.now() * 1000, lease }
}

/** Whether it was stored. It is not if a purge or a newer fetch has overtaken it. */
export async function store(visit: Visit, entry: Entry, { rank, lease }: Standing): Promise<boolean> {
  const { node } = visit.engine
  const write = () => node.stores.write(visit, entry, { rank })
  // With the lease lost, only the stores can tell whether a later holder has been there.
  const isInDoubt = lease?.isHeld === false
  if ((isInDoubt && !(await write())) || !node.memory.put(visit, entry)) return false
  node.uncacheable.delete(visit)
  node.sweeper.schedule()
  if (!node.stores.exist || isInDoubt) return true
  const writing = write()
  lease?.holdFor(writing)
  behindReply(visit, writing)
  return true
}

export function forget(visit: Visit, entry: Entry): void {
  const { node } = visit.engine
  node.memory.remove(visit.key, entry)
  if (node.stores.exist) behindReply(visit, node.stores.delete(visit, entry))
}

/** Drops an entry whose successor cannot be stored. What one known user is told does not outdate a shared entry. */
export function retire(visit: Visit, stale: Entry | undefined): void {
  if (stale && (visit.audience.perUser || !hasCredentials(visit.audience))) forget(visit, stale)
}

export function markUncacheable(visit: Visit): void {
  const { node } = visit.engine
  node.uncacheable.add(visit, node.clock.now())
  node.sweeper.schedule()
}

export function behindReply({ caller }: Visit, work: Promise<unknown>): void {
  caller.waitUntil?.(work)
}
