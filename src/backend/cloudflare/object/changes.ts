import { systemClock, within } from '../../../support/clock.ts'

/** Past this many, a call that would wait is answered after its time without being woken. */
const MAX_WAITING = 10_000

/** Lets calls wait for something in an object to change. */
export class Changes {
  readonly #waiting = new Set<() => void>()

  announce(): void {
    for (const check of this.#waiting) check()
  }

  /** The first thing that `find` gives, now or after a change, within `timeout`. */
  until<Found>(timeout: number, find: () => Found | undefined): Promise<Found | undefined> {
    let check = () => {}
    const finding = new Promise<Found>((resolve) => {
      check = () => {
        const found = find()
        if (found !== undefined) resolve(found)
      }
    })
    if (this.#waiting.size < MAX_WAITING) this.#waiting.add(check)
    check()
    return within(systemClock, timeout, finding).finally(() => this.#waiting.delete(check))
  }
}
