import { clientGone } from './errors.ts'

/**
 * A one-shot signal that lives as long as one request. It stands in for AbortController, which costs more to
 * construct than a cache hit costs to serve.
 */
export class Cancellation {
  cancelled = false
  #listeners: (() => void)[] | undefined

  static following(signal: AbortSignal): Cancellation {
    const cancellation = new Cancellation()
    if (signal.aborted) cancellation.cancel()
    else signal.addEventListener('abort', () => cancellation.cancel(), { once: true })
    return cancellation
  }

  /** Calls `listener` on cancellation, or at once if that has already happened. */
  onCancel(listener: () => void): void {
    if (this.cancelled) listener()
    else if (this.#listeners) this.#listeners.push(listener)
    else this.#listeners = [listener]
  }

  /** Settles as `promise` does, or rejects on cancellation. */
  race<Value>(promise: Promise<Value>): Promise<Value> {
    return new Promise((resolve, reject) => {
      this.onCancel(() => reject(clientGone()))
      promise.then(resolve, reject)
    })
  }

  cancel(): void {
    if (this.cancelled) return
    this.cancelled = true
    for (const listener of this.#listeners ?? []) listener()
    this.#listeners = undefined
  }
}
