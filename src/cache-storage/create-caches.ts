import { ForeshoreError } from '../support/errors.ts'
import { isolate, isWorkers } from '../support/workers/isolate.ts'
import { StoredCaches } from './cache-storage.ts'
import { type CachesOptions, planOf } from './options.ts'

export interface Caches extends CacheStorage {
  /** A cache without a name, always in `http` mode. */
  readonly default: Cache
  /** Finishes the calls in progress, and closes the backends that nothing else uses. It deletes nothing. */
  dispose(): Promise<void>
}

/**
 * The standard `CacheStorage`, over any backend whose store can list.
 *
 * @example
 * const caches = createCaches({ backend: local(), named: { 'api-*': { mode: 'http', maxEntries: 5000 } } })
 * await (await caches.open('api-v1')).add('https://api.example.com/products')
 */
export function createCaches(options: CachesOptions = {}): Caches {
  return new StoredCaches(planOf(options))
}

/**
 * Like `createCaches`, and makes the result the global `caches` until it is disposed of.
 *
 * @example
 * installCaches({ mode: 'http' })
 * app.use(cache({ cacheName: 'pages', cacheControl: 'max-age=60', wait: true }))
 */
export function installCaches(options: CachesOptions = {}): Caches {
  const before = Object.getOwnPropertyDescriptor(globalThis, 'caches')
  if (before && !before.configurable) {
    throw new ForeshoreError('invalid-options', 'The global `caches` cannot be replaced here; use createCaches()')
  }
  const caches = new StoredCaches(planOf(options), () => {
    if (globalThis.caches !== caches) return
    if (before) Object.defineProperty(globalThis, 'caches', before)
    else Reflect.deleteProperty(globalThis, 'caches')
  })
  if (isWorkers) isolate.caches ??= globalThis.caches
  Object.defineProperty(globalThis, 'caches', { value: caches, configurable: true, enumerable: true, writable: true })
  return caches
}
