import { GONE, Home } from './home.ts'

/** Work that one request begins and any may wait for. On Workers it can be lost, and then `onLost` is called. */
export class Joint<Result> {
  readonly #work: Promise<Result>
  readonly #home: Home | undefined

  constructor(work: Promise<Result>, onLost: () => void) {
    const home = Home.here(undefined, onLost)
    this.#home = home
    this.#work = home ? work.finally(() => home.close()) : work
  }

  /** `undefined` if it is lost. */
  wait(): Promise<Result | undefined> {
    return this.#home?.watch(this.#work).then((result) => (result === GONE ? undefined : result)) ?? this.#work
  }
}
