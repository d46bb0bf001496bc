import type { Entry } from '../entry.ts'
import { behindReply } from '../fetching/keeping.ts'
import { entryOf, needsPolish, polished } from '../replies/presentation.ts'
import type { Visit } from '../visit.ts'

export interface Found {
  readonly entry: Entry
  readonly tier: string
}

interface Loaded {
  /** An entry that will do, and its tier. It is in memory, though a small memory may have dropped it again. */
  readonly found?: Found | undefined
  /** On what the key varies, if a tier knew. */
  readonly vary: readonly string[] | undefined
}

interface Search {
  readonly willDo: (entry: Entry) => boolean
  /** Do not share a read that has already begun. */
  readonly afresh: boolean
}

/** Brings what the stores hold into memory and into the nearer stores, until something will do. */
export async function readThrough(visit: Visit, { willDo, afresh }: Search): Promise<Loaded> {
  const { node } = visit.engine
  let known: Loaded['vary']
  // Until the node has read the purge log, it cannot tell which of them have been purged.
  if (node.view?.hasCaughtUp === false) return { vary: known }

  for await (const { tier, reply, vary } of node.stores.read(visit, { afresh })) {
    known ??= vary
    if (!reply) continue
    const held = node.memory.find(visit, node.clock.now())
    // Memory may have this very reply, or a later one.
    if (!held || held.requestedAt < reply.requestedAt || held.position < reply.position) {
      const plain = entryOf(visit, { reply, vary, serial: 0 })
      const loaded = needsPolish(visit, plain) ? await polished(visit, plain) : plain
      if (node.memory.isLive(loaded, node.clock.now()) && node.memory.put(visit, loaded)) {
        node.sweeper.schedule()
        behindReply(visit, node.stores.write(visit, loaded, { rank: loaded.requestedAt * 1000, above: tier }))
      }
    }
    const entry = node.memory.find(visit, node.clock.now())
    if (entry && willDo(entry)) return { found: { entry, tier }, vary }
  }
  return { vary: known }
}
