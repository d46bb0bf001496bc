import { SECOND } from '../../support/units.ts'

/** Limits some work to a rate, so that a busy gateway does it for only some of its fetches. */
export class Allowance {
  readonly #perSecond: number
  readonly #burst: number
  #left: number
  #at = 0

  constructor({ perSecond, burst }: { perSecond: number; burst: number }) {
    this.#perSecond = perSecond
    this.#burst = burst
    this.#left = burst
  }

  has(now: number): boolean {
    const earned = (Math.max(0, now - this.#at) / SECOND) * this.#perSecond
    this.#left = Math.min(this.#burst, this.#left + earned)
    this.#at = now
    return this.#left >= 1
  }

  spend(amount: number): void {
    this.#left -= amount
  }
}
