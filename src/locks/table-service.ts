import type { LockAnswer, LockLease, LockRequest, LockTable } from '../backend/ports.ts'
import { Reach } from '../backend/reach.ts'
import { MAX_LOCKS, MAX_WAITERS } from '../backend/rules/lock.ts'
import { Chores } from '../support/chores.ts'
import { type Clock, steadyClock } from '../support/clock.ts'
import { ForeshoreError } from '../support/errors.ts'
import { retrying } from './retry.ts'
import type { Grant, LockService, LockStatus, Release, Terms } from './service.ts'

const MAX_WAITING = 10_000

/** Locks on a backend's own coordinator. */
export class TableService implements LockService {
  readonly clock: Clock
  readonly #reach = new Reach()
  readonly #table: LockTable
  readonly #cleanUps = new Chores()
  #waiting = 0

  constructor(table: LockTable) {
    this.#table = table
    this.clock = table.clock ?? steadyClock
  }

  async acquire(name: string, id: string, { ttl, wait, stop }: Terms): Promise<Grant | undefined> {
    if (wait > 0 && this.#waiting >= MAX_WAITING) {
      throw new ForeshoreError('overloaded', `${MAX_WAITING} callers are waiting for locks in this process already`)
    }
    const { clock } = this
    let sentAt = clock.now()
    let left = wait
    const giveUpAt = sentAt + wait
    const ask = (isRetry: boolean) => {
      if (isRetry) sentAt = clock.now()
      // The last call gives up the place, or takes a lock that has just come, in one step.
      return this.#apply(name, { action: 'acquire', id, ttl, queue: left > 0 })
    }
    let asking = retrying(ask, { wait, stop })
    // In the same turn as the first call, so that a hand-over which crosses its answer is not missed.
    const bell = new Bell()
    const unwatch = wait > 0 ? this.#table.watch(name, id, (lease) => bell.ring(lease)) : undefined
    if (unwatch) this.#waiting++
    try {
      for (;;) {
        const answer = await asking
        if (answer.outcome === 'granted') return grantOf(answer.lease, sentAt - answer.now)
        if (answer.outcome === 'busy') return undefined
        if (answer.outcome !== 'queued') throw refusal(answer)
        const delay = Math.min(answer.askAt - answer.now, giveUpAt - clock.now())
        const lease = await stop.race(bell.next(clock, Math.ceil(delay)))
        if (lease) return grantOf(lease, Math.min(sentAt - answer.now, clock.now() + ttl - lease.expiresAt))
        sentAt = clock.now()
        left = giveUpAt - sentAt
        asking = retrying(ask, { wait: left, stop })
      }
    } finally {
      bell.silence()
      if (unwatch) this.#waiting--
      unwatch?.()
    }
  }

  renew(name: string, id: string, ttl: number | undefined): Promise<Grant | undefined> {
    return retrying(async () => {
      const sentAt = this.clock.now()
      const answer = await this.#apply(name, { action: 'renew', id, ttl })
      return answer.outcome === 'granted' ? grantOf(answer.lease, sentAt - answer.now) : undefined
    })
  }

  async release(name: string, id: string): Promise<Release> {
    let tries = 0
    const { outcome } = await retrying(() => {
      tries++
      return this.#apply(name, { action: 'release', id })
    })
    return outcome === 'released' ? outcome : tries > 1 ? 'unsure' : 'not-held'
  }

  /** With `leave`, a lock that `id` has already got is left with it. */
  abandon(name: string, id: string, action: 'release' | 'leave' = 'release'): Promise<void> {
    return this.#cleanUps.add(this.#apply(name, { action, id }))
  }

  settled(): Promise<void> {
    return this.#cleanUps.settled()
  }

  async status(name: string): Promise<LockStatus> {
    const answer = await retrying(() => this.#apply(name, { action: 'status' }))
    const { lease, waiters } = answer as Extract<LockAnswer, { outcome: 'status' }>
    return {
      held: lease !== undefined,
      ...(lease && { fencingToken: lease.token, expiresAt: lease.expiresAt }),
      waiters,
    }
  }

  #apply(name: string, request: LockRequest): Promise<LockAnswer> {
    return this.#reach.call(this.#table.apply(name, request))
  }
}

/** `offset` is our time when a call was sent less the coordinator's when it answered, so the result is never late. */
function grantOf({ token, expiresAt }: LockLease, offset: number): Grant {
  return { token, expiresAt, validUntil: expiresAt + offset }
}

function refusal({ outcome }: LockAnswer): ForeshoreError {
  return outcome === 'queue-full'
    ? new ForeshoreError('too-many-waiters', `${MAX_WAITERS} callers are waiting for this lock already`)
    : new ForeshoreError('overloaded', `${MAX_LOCKS} locks are held already`)
}

/** Keeps a wake until somebody listens. */
class Bell {
  #hasRung = false
  #lease: LockLease | undefined
  #onRing: (() => void) | undefined
  #cancelTimer: (() => void) | undefined

  ring(lease?: LockLease): void {
    this.#hasRung = true
    this.#lease = lease ?? this.#lease
    this.#onRing?.()
  }

  /** Resolves when it has rung or after `delay`, with the lease if one came. */
  async next(clock: Clock, delay: number): Promise<LockLease | undefined> {
    if (!this.#hasRung) {
      await new Promise<void>((resolve) => {
        this.#onRing = resolve
        this.#cancelTimer = clock.after(delay, resolve)
      })
      this.silence()
    }
    this.#hasRung = false
    return this.#lease
  }

  silence(): void {
    this.#cancelTimer?.()
  }
}
