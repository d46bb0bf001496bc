import type { LockLease } from './ports.ts'
import type { Wake } from './rules/lock.ts'

interface Listener {
  readonly name: string
  readonly wake: (lease?: LockLease) => void
}

/** Those in this process who wait for a lock. */
export class Waiters {
  // An id has several listeners when an acquire is retried before its first try is known to be over.
  readonly #byId = new Map<string, readonly Listener[]>()

  add(name: string, id: string, wake: Listener['wake']): () => void {
    const listener = { name, wake }
    this.#byId.set(id, [...this.#of(id), listener])
    return () => {
      const all = this.#of(id)
      if (all.length === 1 && all[0] === listener) this.#byId.delete(id)
      else if (all.length > 1)
        this.#byId.set(
          id,
          all.filter((each) => each !== listener),
        )
    }
  }

  has(name: string, id: string): boolean {
    return this.#of(id).some((listener) => listener.name === name)
  }

  wake(name: string, { id, lease }: Wake): void {
    for (const listener of this.#of(id)) if (listener.name === name) listener.wake(lease)
  }

  /** For when wakes may have been missed. */
  wakeAll(): void {
    for (const listeners of this.#byId.values()) for (const { wake } of listeners) wake()
  }

  #of(id: string): readonly Listener[] {
    return this.#byId.get(id) ?? []
  }
}
