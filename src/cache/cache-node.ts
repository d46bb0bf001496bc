import * as v from 'valibot'
import type { Backend, Purge, PurgeResult } from '../backend/ports.ts'
import { type Clock, within } from '../support/clock.ts'
import { ForeshoreError } from '../support/errors.ts'
import { SECOND } from '../support/units.ts'
import { Flights } from './flights.ts'
import { MemoryTier } from './memory-tier.ts'
import { PurgeIndex, purgeName } from './purge-index.ts'
import type { PurgeRequest } from './purge-request.ts'
import type { TargetRewrite } from './query.ts'
import type { Budget } from './shared-body.ts'
import { StoreTiers } from './store-tiers.ts'
import { Sweeper } from './sweeper.ts'
import { UncacheableKeys } from './uncacheable.ts'

const PURGE_DEADLINE = 10 * SECOND

export const backendSchema = v.custom<Backend>(
  (input) => typeof Object(input).coordinator === 'object',
  'is not a backend; make one with memory()',
)

const nodes = new WeakMap<Backend, CacheNode>()

/** All the state that one process keeps for one backend, shared by every cache and route that uses it. */
export class CacheNode {
  readonly clock: Clock
  readonly purges: PurgeIndex
  readonly memory: MemoryTier
  readonly stores: StoreTiers
  readonly flights: Flights
  readonly uncacheable: UncacheableKeys
  readonly sweeper: Sweeper
  /** For bodies that are on their way into the cache. */
  readonly fillBudget: Budget
  /** The largest body that memory will hold. */
  readonly largestEntry: number
  /** How the caches on this node rewrite queries, so that a purge can name a URL as a client would. */
  readonly rewrites = new Map<string, TargetRewrite>()
  readonly #backend: Backend
  readonly #handlers = new WeakMap<object, number>()
  #handlerCount = 0
  #serial = 0

  static of(backend: Backend): CacheNode {
    const node = nodes.get(backend) ?? new CacheNode(backend)
    nodes.set(backend, node)
    return node
  }

  private constructor(backend: Backend) {
    const { clock, memorySize } = backend
    this.#backend = backend
    this.clock = clock
    this.sweeper = new Sweeper(clock, this)
    this.purges = new PurgeIndex(() => this.sweeper.hurry())
    this.memory = new MemoryTier(memorySize, this.purges, clock)
    this.stores = new StoreTiers(backend.stores, clock)
    this.flights = new Flights(this.purges, clock)
    this.uncacheable = new UncacheableKeys(this.purges)
    this.largestEntry = memorySize / 2
    this.fillBudget = { available: memorySize / 2 }
    backend.coordinator.purgeLog.follow(this.purges)
  }

  /** Handlers have no names, so they go by the order in which they were set up, which each process repeats. */
  numberOf(handler: object): number {
    if (!this.#handlers.has(handler)) this.#handlers.set(handler, ++this.#handlerCount)
    return this.#handlers.get(handler) as number
  }

  nextSerial(): number {
    return ++this.#serial
  }

  async purge({ urls, prefixes, ...rest }: PurgeRequest): Promise<PurgeResult> {
    const spellings = (target: string) => [target, ...Array.from(this.rewrites.values(), (rewrite) => rewrite(target))]
    const purge: Purge = {
      ...rest,
      urls: [...new Set(urls.flatMap(({ host, target }) => spellings(target).map((each) => purgeName(host, each))))],
      prefixes: prefixes.map(({ host, target }) => purgeName(host, target)),
    }
    try {
      const result = await within(this.clock, PURGE_DEADLINE, this.#backend.coordinator.purgeLog.append(purge))
      if (result) return result
      throw new Error(`No answer in ${PURGE_DEADLINE} ms`)
    } catch (cause) {
      throw new ForeshoreError('purge-failed', 'The purge could not be recorded', { cause })
    }
  }

  *sweep(): Generator<void> {
    yield* this.memory.sweep()
    yield* this.uncacheable.sweep(this.clock.now())
  }

  isEmpty(): boolean {
    return this.memory.bytes + this.uncacheable.bytes === 0
  }
}
