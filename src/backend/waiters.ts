import type { LockLease } from './ports.ts'
import type { Wake } from './rules/lock.ts'

type Listener = (lease?: LockLease) => void

/** Those in this process who wait for a lock. A name is kept only while somebody does. */
export class Waiters {
  // An id has several listeners when an acquire is retried before its first try is known to be over.
  readonly #byName = new Map<string, Map<string, Set<Listener>>>()

  add(name: string, id: string, listener: Listener): () => void {
    const ids = this.#byName.get(name) ?? new Map<string, Set<Listener>>()
    const listeners = ids.get(id) ?? new Set()
    this.#byName.set(name, ids.set(id, listeners.add(listener)))
    return () => {
      if (listeners.delete(listener) && listeners.size === 0) ids.delete(id)
      if (ids.size === 0 && this.#byName.get(name) === ids) this.#byName.delete(name)
    }
  }

  has(name: string, id: string): boolean {
    return this.#byName.get(name)?.has(id) ?? false
  }

  wake(name: string, { id, lease }: Wake): void {
    for (const listener of this.#byName.get(name)?.get(id) ?? []) listener(lease)
  }

  /** For when wakes may have been missed. */
  wakeAll(): void {
    for (const [name, ids] of this.#byName) for (const id of ids.keys()) this.wake(name, { id })
  }
}
