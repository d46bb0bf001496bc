import { systemClock, within } from '../support/clock.ts'
import { STORE_DEADLINE } from './storage.ts'

/** Calls in progress, for those that must come after them. */
export class Pending {
  readonly #calls = new Set<Promise<unknown>>()

  track<Result>(call: Promise<Result>): Promise<Result> {
    this.#calls.add(call)
    // The caller gets a promise of its own, so that a rejection which it ignores is still reported.
    return call.finally(() => this.#calls.delete(call))
  }

  /** Waits for those made so far. On Workers a call never settles once its request is gone, so it may give up. */
  async settled(): Promise<void> {
    const calls = [...this.#calls]
    if (calls.length === 0) return
    await within(systemClock, 2 * STORE_DEADLINE, Promise.allSettled(calls))
    for (const call of calls) this.#calls.delete(call)
  }
}
