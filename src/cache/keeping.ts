// The changes that a fetch makes to what a node holds, in every tier.

import type { Entry } from './entry.ts'
import { hasCredentials } from './uncacheable.ts'
import type { Visit } from './visit.ts'

/** Whether it was stored. It is not if a purge or a newer fetch has overtaken it. */
export function store(visit: Visit, entry: Entry): boolean {
  const { node, report } = visit.engine
  if (!node.memory.put(visit, entry)) return false
  node.uncacheable.delete(visit)
  node.sweeper.schedule()
  if (node.stores.exist) behindReply(visit, node.stores.write(visit, entry, report))
  return true
}

export function forget(visit: Visit, entry: Entry): void {
  const { node, report } = visit.engine
  node.memory.remove(visit.key, entry)
  if (node.stores.exist) behindReply(visit, node.stores.delete(visit, entry, report))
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

function behindReply({ caller }: Visit, work: Promise<void>): void {
  caller.waitUntil?.(work)
}
