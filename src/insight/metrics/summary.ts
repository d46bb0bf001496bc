import type { Outcome } from '../../http/cache-status.ts'
import { countOf, percentilesOf } from './histogram.ts'
import { POINTS, STEPS, startOf } from './history.ts'
import type { Reading } from './reading.ts'
import type { RouteCounts } from './route-meter.ts'
import type { HeldLock, Point, Stats, Traffic, Window } from './stats.ts'
import { summed, total } from './sums.ts'
import { missesIn } from './top-misses.ts'

const MAX_MISSES = 20

export const OUTCOMES: readonly Outcome[] = ['HIT', 'STALE', 'REVALIDATED', 'MISS', 'BYPASS']

const NOTHING = { buckets: {}, sum: 0 }
const NO_TRAFFIC: RouteCounts = {
  outcomes: {},
  statuses: {},
  collapsed: 0,
  bytes: { cache: 0, origin: 0 },
  origin: { latency: NOTHING, errors: {} },
  limits: {},
}

interface Occasion {
  readonly now: number
  readonly window: Window
  readonly held: readonly HeldLock[] | null
}

export function statsOf(reading: Reading, { now, window, held }: Occasion): Stats {
  const { since, counts, levels, upstreams } = reading
  const busiestFirst = (a: { requests: number }, b: { requests: number }) => b.requests - a.requests
  const routes = Object.entries(counts.routes).map(([route, each]) => ({ route, ...trafficOf(each) }))
  const countries = Object.entries(counts.countries.requests).map(([country, requests]) => ({
    country,
    requests,
    hitRatio: share(counts.countries.hits[country] ?? 0, requests) as number,
  }))
  return {
    now,
    since,
    processes: levels.processes,
    total: trafficOf(summed([NO_TRAFFIC, ...Object.values(counts.routes)])),
    routes: routes.filter(({ requests }) => requests > 0).sort(busiestFirst),
    countries: countries.sort(busiestFirst),
    misses: missesIn(levels.misses)
      .sort((a, b) => b.count - a.count)
      .slice(0, MAX_MISSES),
    history: { window, step: STEPS[window], points: pointsOf(reading, window, now) },
    memory: levels.memory,
    evictions: counts.evictions,
    purges: { applied: reading.purges, lag: percentilesOf(counts.purgeLag) },
    upstreams,
    locks: { calls: counts.locks.calls, held },
  }
}

function trafficOf({ outcomes, statuses, collapsed, bytes, origin, limits }: RouteCounts): Traffic {
  const requestsOf = (outcome: Outcome) => countOf(outcomes[outcome]?.latency)
  const requests = total(OUTCOMES.map(requestsOf))
  const originRequests = countOf(origin.latency)
  const { HIT, ...others } = outcomes
  const { collapsed: _, ...tiers } = HIT?.reasons ?? {}
  return {
    requests,
    outcomes: Object.fromEntries(OUTCOMES.map((each) => [each.toLowerCase(), requestsOf(each)])) as Traffic['outcomes'],
    ...ratiosOf(requests, requestsOf('HIT') + requestsOf('STALE'), originRequests),
    reasons: summed(Object.values(others).map(({ reasons }) => reasons)),
    tiers,
    statuses,
    collapsed,
    bytes,
    latency: percentilesOf(summed(Object.values(outcomes).map(({ latency }) => latency))),
    origin: { requests: originRequests, errors: origin.errors, latency: percentilesOf(origin.latency) },
    limits,
  }
}

function pointsOf({ counts }: Reading, window: Window, now: number): Point[] {
  const step = STEPS[window]
  return Array.from({ length: POINTS }, (_, index) => {
    const at = startOf(now, step) - (POINTS - 1 - index) * step
    const { hits = 0, originRequests = 0, latency } = counts.history[window][at] ?? {}
    const requests = countOf(latency)
    return { at, requests, originRequests, ...ratiosOf(requests, hits, originRequests), ...percentilesOf(latency) }
  })
}

function ratiosOf(requests: number, hits: number, originRequests: number) {
  return { hitRatio: share(hits, requests), originSaved: share(Math.max(0, requests - originRequests), requests) }
}

function share(part: number, whole: number): number | null {
  return whole === 0 ? null : Number((part / whole).toFixed(4))
}
