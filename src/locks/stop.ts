/** Ends a wait, with the reason to throw. It stands in for AbortController, which costs a large part of an acquire. */
export class Stop {
  isStopped = false
  reason: unknown
  readonly #listeners = new Set<() => void>()

  stop(reason: unknown): void {
    if (this.isStopped) return
    this.isStopped = true
    this.reason = reason
    for (const listener of this.#listeners) listener()
  }

  listen(listener: () => void): () => void {
    if (this.isStopped) listener()
    this.#listeners.add(listener)
    return () => this.#listeners.delete(listener)
  }

  /** Settles as `work` does, unless it is stopped first. */
  race<Result>(work: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      const unlisten = this.listen(() => reject(this.reason))
      work.then(resolve, reject).then(unlisten)
    })
  }
}
