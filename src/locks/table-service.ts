import type { LockAnswer, LockLease, LockRequest, LockTable } from '../backend/ports.ts'
import { reach } from '../backend/reach.ts'
import { MAX_LOCKS, MAX_WAITERS } from '../backend/rules/lock.ts'
import { Chores } from '../support/chores.ts'
import { type Clock, steadyClock } from '../support/clock.ts'
import { ForeshoreError } from '../support/errors.ts'
import { retrying } from './retry.ts'
import type { Grant, LockService, LockStatus, Release, Terms } from './service.ts'

const MAX_WAITING = 10_000

interface Answered {
  readonly answer: LockAnswer
  /** Added to a time on the coordinator's clock, it gives one on ours that is no later. */
  readonly offset: number
  readonly isRetry: boolean
}

/** Locks on a backend's own coordinator. */
export class TableService implements LockService {
  readonly clock: Clock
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
    const giveUpAt = clock.now() + wait
    const bell = new Bell()
    // Before the first call, so that a hand-over which crosses its answer is not missed.
    const unwatch = wait > 0 ? this.#table.watch(name, id, (lease) => bell.ring(lease)) : undefined
    if (unwatch) this.#waiting++
    try {
      for (let left = wait; ; left = giveUpAt - clock.now()) {
        // The last call gives up the place, or takes a lock that has just come, in one step.
        const request = { action: 'acquire', id, ttl, queue: left > 0 } as const
        const { answer, offset } = await this.#call(name, request, { wait: left, stop })
        if (answer.outcome === 'granted') return this.#grantOf(answer.lease, offset)
        if (answer.outcome === 'busy') return undefined
        if (answer.outcome !== 'queued') throw refusal(answer)
        const delay = Math.min(answer.askAt - answer.now, giveUpAt - clock.now())
        const lease = await stop.race(bell.next(clock, Math.ceil(delay)))
        if (lease) return this.#grantOf(lease, Math.min(offset, clock.now() + ttl - lease.expiresAt))
      }
    } finally {
      bell.ring()
      if (unwatch) this.#waiting--
      unwatch?.()
    }
  }

  async renew(name: string, id: string, ttl: number | undefined): Promise<Grant | undefined> {
    const { answer, offset } = await this.#call(name, { action: 'renew', id, ttl })
    return answer.outcome === 'granted' ? this.#grantOf(answer.lease, offset) : undefined
  }

  async release(name: string, id: string): Promise<Release> {
    const { answer, isRetry } = await this.#call(name, { action: 'release', id })
    return answer.outcome === 'released' ? 'released' : isRetry ? 'unsure' : 'not-held'
  }

  /** With `leave`, a lock that `id` has already got is left with it. */
  abandon(name: string, id: string, action: 'release' | 'leave' = 'release'): Promise<void> {
    return this.#cleanUps.add(reach(this.#table.apply(name, { action, id })))
  }

  settled(): Promise<void> {
    return this.#cleanUps.settled()
  }

  async status(name: string): Promise<LockStatus> {
    const { answer } = await this.#call(name, { action: 'status' })
    const { lease, waiters } = answer as Extract<LockAnswer, { outcome: 'status' }>
    return {
      held: lease !== undefined,
      ...(lease && { fencingToken: lease.token, expiresAt: lease.expiresAt }),
      waiters,
    }
  }

  #call(name: string, request: LockRequest, options?: Parameters<typeof retrying>[1]): Promise<Answered> {
    return retrying(async (isRetry) => {
      const sentAt = this.clock.now()
      const answer = await reach(this.#table.apply(name, request))
      return { answer, offset: sentAt - answer.now, isRetry }
    }, options)
  }

  #grantOf({ token, expiresAt }: LockLease, offset: number): Grant {
    return { token, expiresAt, validUntil: expiresAt + offset }
  }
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
  #onRing = () => {}

  ring(lease?: LockLease): void {
    this.#hasRung = true
    this.#lease = lease ?? this.#lease
    this.#onRing()
  }

  /** Resolves when it has rung or after `delay`, with the lease if one came. */
  async next(clock: Clock, delay: number): Promise<LockLease | undefined> {
    if (!this.#hasRung) {
      let cancel = () => {}
      await new Promise<void>((resolve) => {
        this.#onRing = resolve
        cancel = clock.after(delay, resolve)
      })
      cancel()
    }
    this.#hasRung = false
    return this.#lease
  }
}
