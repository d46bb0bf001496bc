/** Ends a wait, with the reason to throw. It stands in for AbortController, which costs a large part of an acquire. */
export class Stop {
  isStopped = false
  reason: unknown
  readonly #onStop: (() => void) | undefined
  #interrupt: ((reason: unknown) => void) | undefined

  constructor(onStop?: () => void) {
    this.#onStop = onStop
  }

  stop(reason: unknown): void {
    if (this.isStopped) return
    this.isStopped = true
    this.reason = reason
    this.#interrupt?.(reason)
    this.#onStop?.()
  }

  /** Settles as `work` does, unless it is stopped first. One at a time. */
  race<Result>(work: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.#interrupt = reject
      if (this.isStopped) reject(this.reason)
      work.then(resolve, reject)
    })
  }
}
