import { SECOND } from '../../support/units.ts'

/** What a quiet spell lets the advisor do at once, in seconds' worth. */
const SAVED = 8

/** Limits some work to a rate, so that a busy gateway does it for only some of its fetches. */
export class Allowance {
  readonly #perSecond: number
  #left: number
  #at = 0

  constructor(perSecond: number) {
    this.#perSecond = perSecond
    this.#left = SAVED * perSecond
  }

  has(now: number): boolean {
    const earned = (Math.max(0, now - this.#at) / SECOND) * this.#perSecond
    this.#left = Math.min(SAVED * this.#perSecond, this.#left + earned)
    this.#at = now
    return this.#left >= 1
  }

  spend(amount: number): void {
    this.#left -= amount
  }
}
