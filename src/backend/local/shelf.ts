import { KB } from '../../support/units.ts'
import type { BodyFile } from '../ports.ts'
import { sizeOnDisk } from './block-file.ts'
import type { Environment } from './environment.ts'

/** What is known of one key. Its bytes are in the queue or, if they are many, in a file. */
export interface Item {
  readonly rank: number
  readonly expiresAt: number
  /** Its place in the queue. */
  readonly place: number
  readonly cost: number
  readonly file: BodyFile | undefined
}

type Row = [rank: number, expiresAt: number, place: number, cost: number, name?: string, length?: number]

export type Content = Uint8Array | BodyFile

const KEY_SIZE = 32
const PAGE = 4 * KB
/** A key's row in the index, in pages that are two thirds full. */
const INDEX_COST = 160

/** The disk that an item takes. LMDB gives whole pages to a value of more than half of one. */
function costOf(content: Content): number {
  const inPages = (size: number) => Math.ceil(size / PAGE) * PAGE
  if (!(content instanceof Uint8Array)) return 3 * INDEX_COST + inPages(sizeOnDisk(content.length))
  const size = KEY_SIZE + content.length + 32
  return INDEX_COST + (size > PAGE / 2 ? inPages(size) : Math.ceil(PAGE / Math.floor(PAGE / size)))
}

/**
 * The tables of the disk tier: an index by key, and a queue from which the oldest leave when there is no more room. An
 * item that is read while in the older half of the queue moves to its end, which comes close to LRU with few writes.
 */
export class Shelf {
  readonly #environment: Environment
  readonly #capacity: number
  readonly #onDropped: (file: BodyFile) => void
  readonly #index
  readonly #queue
  readonly #totals

  constructor(environment: Environment, capacity: number, onDropped: (file: BodyFile) => void) {
    this.#environment = environment
    this.#capacity = capacity
    this.#onDropped = onDropped
    this.#index = environment.table<Row, Buffer>('index', { keyEncoding: 'binary', encoding: 'msgpack' })
    this.#queue = environment.table<Buffer, number>('queue', { encoding: 'binary' })
    this.#totals = environment.table<Totals, string>('totals', { encoding: 'json' })
  }

  get(key: string): Content | undefined {
    const id = Buffer.from(key, 'hex')
    return this.#environment.read(() => {
      const item = this.#item(id)
      if (!item || item.expiresAt <= Date.now()) return undefined
      const content = item.file ?? this.#queue.getBinary(item.place)?.subarray(KEY_SIZE)
      const { first, next, cost } = this.#readTotals()
      const isAtRisk = cost > this.#capacity / 2 && item.place < (first + next) / 2
      // If this fails the item only leaves sooner.
      if (content && isAtRisk) this.#requeue(id, item.place, content).catch(() => {})
      return content
    })
  }

  /** Whether an item refers to this file. Unlike `get`, this does not count as a use. */
  refersTo(key: string, name: string): boolean {
    return this.#environment.read(() => this.#item(Buffer.from(key, 'hex'))?.file?.name === name)
  }

  /** Resolves with false if the key holds an item of a higher rank. */
  put(key: string, content: Content, { rank, expiresAt }: Pick<Item, 'rank' | 'expiresAt'>): Promise<boolean> {
    const id = Buffer.from(key, 'hex')
    return this.#change((totals, dropped) => {
      const old = this.#item(id)
      if (old && old.rank > rank && old.expiresAt > Date.now()) return false
      if (old) this.#remove(id, old, totals, dropped)
      this.#append(id, content, { rank, expiresAt }, totals)
      return true
    })
  }

  delete(key: string): Promise<void> {
    const id = Buffer.from(key, 'hex')
    return this.#change((totals, dropped) => {
      const item = this.#item(id)
      if (item) this.#remove(id, item, totals, dropped)
    })
  }

  #requeue(id: Buffer, place: number, content: Content): Promise<void> {
    return this.#change((totals) => {
      const item = this.#item(id)
      if (item?.place !== place) return
      this.#remove(id, item, totals, [])
      this.#append(id, content, item, totals)
    })
  }

  async #change<Result>(action: (totals: Totals, dropped: BodyFile[]) => Result): Promise<Result> {
    const dropped: BodyFile[] = []
    const result = await this.#environment.write(() => {
      const totals = this.#readTotals()
      const outcome = action(totals, dropped)
      if (totals.cost > this.#capacity) this.#evict(totals, dropped)
      this.#totals.put(TOTALS, totals)
      return outcome
    })
    // Only after the commit, or a failed one would leave an item without its file.
    for (const file of dropped) this.#onDropped(file)
    return result
  }

  /** Bounded, so that a tier which has been made much smaller shrinks over many writes and does not stall one. */
  #evict(totals: Totals, dropped: BodyFile[]): void {
    const goal = Math.max(this.#capacity - EVICTION_SLACK, this.#capacity * 0.98)
    const limit = totals.cost - this.#capacity > this.#capacity ? MAX_EVICTIONS : Number.POSITIVE_INFINITY
    const leaving: number[] = []
    let cost = totals.cost
    for (const { key: place, value } of this.#queue.getRange({ start: totals.first })) {
      if (cost <= goal || leaving.length >= limit) break
      leaving.push(place)
      cost -= this.#item(value.subarray(0, KEY_SIZE))?.cost ?? 0
    }
    for (const place of leaving) {
      const id = (this.#queue.getBinary(place) as Buffer).subarray(0, KEY_SIZE)
      const item = this.#item(id)
      if (item?.place === place) this.#remove(id, item, totals, dropped)
      else this.#queue.remove(place)
      totals.first = place + 1
    }
  }

  #append(id: Buffer, content: Content, { rank, expiresAt }: Pick<Item, 'rank' | 'expiresAt'>, totals: Totals): void {
    const [place, cost] = [totals.next++, costOf(content)]
    const isInline = content instanceof Uint8Array
    totals.cost += cost
    this.#index.put(
      id,
      isInline ? [rank, expiresAt, place, cost] : [rank, expiresAt, place, cost, content.name, content.length],
    )
    this.#queue.putSync(place, isInline ? Buffer.concat([id, content]) : id, { append: true })
  }

  #remove(id: Buffer, item: Item, totals: Totals, dropped: BodyFile[]): void {
    this.#index.remove(id)
    this.#queue.remove(item.place)
    totals.cost -= item.cost
    if (item.file) dropped.push(item.file)
  }

  #item(id: Buffer): Item | undefined {
    const row = this.#index.get(id)
    if (!row) return undefined
    const [rank, expiresAt, place, cost, name, length = 0] = row
    return { rank, expiresAt, place, cost, file: name === undefined ? undefined : { name, length } }
  }

  #readTotals(): Totals {
    return this.#totals.get(TOTALS) ?? { first: 1, next: 1, cost: 0 }
  }
}

/** The queue's places run from `first` up to but not including `next`. */
interface Totals {
  first: number
  next: number
  cost: number
}

const TOTALS = 'totals'
/** Evicting a little more than is needed spares most writes the work. */
const EVICTION_SLACK = 256 * KB
const MAX_EVICTIONS = 1000
