import * as v from 'valibot'
import { systemClock, within } from '../support/clock.ts'
import { ForeshoreError, hasCode } from '../support/errors.ts'
import { callback, check, options } from '../support/schema.ts'
import type { Duration } from '../support/units.ts'
import { HeldLock, type Lock } from './lock.ts'
import { checkName, termsEntries } from './options.ts'
import { acquireFresh, type LockService, type LockStatus } from './service.ts'
import { Stop } from './stop.ts'

export interface AcquireOptions {
  /** The length of the lease, from 100 ms to 24 h. Default `30s`. */
  ttl?: Duration
  /** How long to queue for a lock that is busy, up to 24 h. Default 0. */
  wait?: Duration
  /** Ends the wait: the call gives up its place, and rejects with the signal's reason. */
  signal?: AbortSignal
}

export interface Locks {
  /** Resolves with `null` if the lock is busy. Rejects with `coordinator-unreachable` if that cannot be known. */
  acquire(name: string, options?: AcquireOptions): Promise<Lock | null>
  /**
   * Runs `work` under the lock, renews that meanwhile, and releases it when `work` has settled. Rejects with
   * `lock-busy` if it was not had, and with `lock-lost` if it did not last.
   */
  withLock<Result>(name: string, options: AcquireOptions, work: (lock: Lock) => Result): Promise<Awaited<Result>>
  status(name: string): Promise<LockStatus>
  /** Ends every wait, and closes the backend unless something else is using it. Locks that are held are left to lapse. */
  close(): Promise<void>
}

/** How long a call that has failed waits for its place to be given up, before it leaves that to the background. */
const CLEAN_UP = 200

const acquireSchema = options({
  ...termsEntries,
  signal: v.optional(
    v.custom<AbortSignal>((input) => typeof Object(input).throwIfAborted === 'function', 'is not an AbortSignal'),
  ),
})

export function locksOver(service: LockService, leave: () => Promise<void>): Locks {
  const stops = new Set<Stop>()
  let closing: Promise<void> | undefined
  const closed = () => new ForeshoreError('coordinator-unreachable', 'These locks have been closed')

  async function acquire(given: string, acquireOptions: AcquireOptions = {}): Promise<HeldLock | null> {
    const name = checkName(given)
    const { ttl, wait, signal } = check(acquireSchema, acquireOptions, { code: 'invalid-lock' })
    if (closing) throw closed()
    signal?.throwIfAborted()
    const [id, stop] = [crypto.randomUUID(), new Stop()]
    const onAbort = () => stop.stop(signal?.reason)
    signal?.addEventListener('abort', onAbort)
    // Begun inside the stop, so that `close` can wait for it.
    let cleaning: Promise<void> | undefined
    const cleanUp = () => {
      cleaning ??= service.abandon(name, id)
      return within(systemClock, CLEAN_UP, cleaning)
    }
    stop.listen(cleanUp)
    stops.add(stop)
    try {
      const grant = await acquireFresh(service, name, id, { ttl, wait, stop })
      if (stop.isStopped) throw stop.reason
      return grant ? new HeldLock(service, { name, id, ttl }, grant) : null
    } catch (error) {
      if (stop.isStopped || hasCode(error, 'coordinator-unreachable')) await cleanUp()
      throw error
    } finally {
      stops.delete(stop)
      signal?.removeEventListener('abort', onAbort)
    }
  }

  return {
    acquire,
    async withLock<Result>(
      name: string,
      given: AcquireOptions,
      work: (lock: Lock) => Result,
    ): Promise<Awaited<Result>> {
      check(callback(), work, { root: 'The third argument', code: 'invalid-lock' })
      const lock = await acquire(name, given)
      if (!lock) throw new ForeshoreError('lock-busy', 'The lock is held by another')
      lock.keepRenewing()
      let result: Awaited<Result>
      try {
        result = await work(lock)
      } catch (error) {
        await lock.release().catch(() => {})
        // Work that is aborted fails in its own words, which would hide the loss.
        if (lock.loss && error !== lock.loss) throw new ForeshoreError('lock-lost', lock.loss.message, { cause: error })
        throw error
      }
      // The work was done under the lock, whether or not this is answered.
      await lock.release().catch(() => {})
      if (lock.loss) throw lock.loss
      return result
    },
    status: async (name) => service.status(checkName(name)),
    close() {
      for (const stop of stops) stop.stop(closed())
      closing ??= service.settled().then(leave)
      return closing
    },
  }
}
