/** Callbacks by name. A name is kept only while somebody watches it. */
export class Watchers {
  readonly #byName = new Map<string, Set<() => void>>()

  add(name: string, wake: () => void): () => void {
    const watchers = this.#byName.get(name) ?? new Set()
    this.#byName.set(name, watchers.add(wake))
    return () => {
      if (watchers.delete(wake) && watchers.size === 0) this.#byName.delete(name)
    }
  }

  has(name: string): boolean {
    return this.#byName.has(name)
  }

  wake(name: string): void {
    for (const wake of this.#byName.get(name) ?? []) wake()
  }
}

/** One watch on an engine for each name, for as long as anybody here needs it. */
export class SharedWatches {
  readonly #start: (name: string) => () => void
  readonly #byName = new Map<string, { users: number; readonly stop: () => void }>()

  constructor(start: (name: string) => () => void) {
    this.#start = start
  }

  /** Returns the way to leave, which calls `onLeave` first. */
  join(name: string, onLeave: () => void): () => void {
    const watch = this.#byName.get(name) ?? { users: 0, stop: this.#start(name) }
    this.#byName.set(name, watch)
    watch.users++
    return () => {
      onLeave()
      if (--watch.users === 0 && this.#byName.delete(name)) watch.stop()
    }
  }
}
