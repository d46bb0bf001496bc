import { memory } from '../../src/index.ts'

/** A store and a purge log that several backends can share, and that a test can break. */
export function sharedParts(clock) {
  const values = new Map()
  const parts = {
    values,
    /** `up`, `refusing` or `silent`. */
    health: 'up',
    calls: 0,
    /** A backend of its own, as another process would have. */
    backend: (size) => ({ ...memory({ clock, size }), stores: [store], coordinator: { purgeLog } }),
  }
  const guarded =
    (call) =>
    async (...args) => {
      parts.calls++
      if (parts.health === 'refusing') throw new Error('Connection refused')
      return parts.health === 'silent' ? new Promise(() => {}) : call(...args)
    }
  const store = {
    name: 'shared',
    get: guarded((key) => values.get(key)),
    put: guarded((key, value) => void values.set(key, value)),
    delete: guarded((key) => void values.delete(key)),
  }
  const log = memory({ clock }).coordinator.purgeLog
  const purgeLog = { append: guarded(log.append), follow: log.follow }
  return parts
}
