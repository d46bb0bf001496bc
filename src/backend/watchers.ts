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
