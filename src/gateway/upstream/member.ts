import type { Upstream } from '../../cache/upstream.ts'
import type { Clock } from '../../support/clock.ts'
import type { PoolSettings, TargetSettings } from './options.ts'

/** A try ends in one of these. It proves nothing if its client left first. */
export type Outcome = 'success' | 'failure' | 'nothing'

/** One target of a pool, and what is known of its health. */
export class Member {
  readonly settings: TargetSettings
  readonly upstreamFor: (httpVersion: string | undefined) => Upstream
  /** Requests in progress, to the ends of their bodies. */
  busy = 0
  /** For smooth weighted turns. */
  credit = 0
  /** What the active health check has found. */
  isHealthy = true
  readonly #breaker: PoolSettings['circuitBreaker']
  readonly #clock: Clock
  #failures = 0
  #openUntil: number | undefined
  #isOnTrial = false

  constructor(
    settings: TargetSettings,
    upstreamFor: Member['upstreamFor'],
    breaker: PoolSettings['circuitBreaker'],
    clock: Clock,
  ) {
    this.settings = settings
    this.upstreamFor = upstreamFor
    this.#breaker = breaker
    this.#clock = clock
  }

  get isAvailable(): boolean {
    if (!this.isHealthy || this.settings.weight === 0) return false
    return this.#openUntil === undefined || (!this.#isOnTrial && this.#clock.now() >= this.#openUntil)
  }

  /** Notes a try, and returns the way to tell how it went. That says whether this opened the circuit. */
  begin(): (outcome: Outcome) => boolean {
    const isTrial = this.#openUntil !== undefined
    this.#isOnTrial ||= isTrial
    return (outcome) => {
      if (isTrial) this.#isOnTrial = false
      // What began before the circuit opened says nothing of the target now.
      if (!this.#breaker || outcome === 'nothing' || (!isTrial && this.#openUntil !== undefined)) return false
      this.#failures = outcome === 'success' ? 0 : this.#failures + 1
      const opens = this.#failures >= this.#breaker.failures
      this.#openUntil = opens ? this.#clock.now() + this.#breaker.resetAfter : undefined
      return opens && !isTrial
    }
  }
}

export function choose(members: readonly Member[], balance: PoolSettings['balance']): Member | undefined {
  if (balance === 'failover' || members.length < 2) return members[0]
  const loadOf = ({ busy, settings }: Member) => (balance === 'least-busy' ? busy / settings.weight : 0)
  const least = Math.min(...members.map(loadOf))
  const equals = members.filter((member) => loadOf(member) === least)
  // Each gains its weight, and the richest pays for all. That spreads a heavy target's turns among the others'.
  for (const member of equals) member.credit += member.settings.weight
  const richest = equals.reduce((best, member) => (member.credit > best.credit ? member : best))
  richest.credit -= equals.reduce((total, { settings }) => total + settings.weight, 0)
  return richest
}
