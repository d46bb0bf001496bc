import { recent } from './history.ts'
import type { TrafficCounts } from './meter.ts'
import type { LockCounts } from './metered-locks.ts'
import type { Stats, UpstreamHealth } from './stats.ts'
import { type Counts, summed } from './sums.ts'
import { mergedUpstreams } from './upstreams.ts'

/** All the figures of one process, or of several together. */
export interface Reading {
  readonly since: number
  /** These only rise, but for the history. */
  readonly counts: TrafficCounts & { readonly locks: LockCounts; readonly evictions: Counts }
  readonly levels: {
    readonly processes: number
    /** Those that cannot reach the purge log. */
    readonly cutOff: number
    readonly memory: Stats['memory']
    readonly misses: Counts
  }
  /** Each process applies every purge, so this is no sum. */
  readonly purges: number
  readonly upstreams: readonly UpstreamHealth[]
  readonly maybeHeld: readonly string[]
}

export function combined(readings: readonly Reading[]): Reading {
  return {
    since: Math.min(...readings.map(({ since }) => since)),
    counts: summed(readings.map(({ counts }) => counts)),
    levels: summed(readings.map(({ levels }) => levels)),
    purges: Math.max(...readings.map(({ purges }) => purges)),
    upstreams: mergedUpstreams(readings.flatMap(({ upstreams }) => upstreams)),
    maybeHeld: [...new Set(readings.flatMap(({ maybeHeld }) => maybeHeld))],
  }
}

/** What is kept of processes that have ended, so that no counter falls. */
export function remainsOf(readings: readonly Reading[]): Reading {
  const all = combined(readings)
  return {
    ...all,
    counts: { ...all.counts, history: recent(all.counts.history, Date.now()) },
    levels: { processes: 0, cutOff: 0, memory: { bytes: 0, capacity: 0, keys: 0 }, misses: {} },
    upstreams: [],
    maybeHeld: [],
  }
}
