import type { Store } from '../backend/ports.ts'
import { variantKey } from '../http/vary.ts'
import type { Clock } from '../support/clock.ts'
import { sha256 } from '../support/digest.ts'
import { ForeshoreError } from '../support/errors.ts'
import { MB } from '../support/units.ts'
import type { Entry, StoredReply } from './entry.ts'
import type { Lookup } from './memory-tier.ts'
import { decodeValue, encodeValue, type StoredValue } from './stored-format.ts'

/** How long a store has for one call, in milliseconds. */
const STORE_DEADLINE = 500
/** While this much is waiting to be written, more entries go to memory only. */
const MAX_PENDING_WRITES = 64 * MB
const WRITE_OVERHEAD = 4096

export interface Found {
  readonly tier: string
  readonly vary: readonly string[]
  readonly reply: StoredReply
}

type Report = (error: unknown) => void

/** The tiers after memory. No call here rejects: a store that fails or is late is reported, and counts as empty. */
export class StoreTiers {
  readonly #stores: readonly Store[]
  readonly #clock: Clock
  #pendingBytes = 0

  constructor(stores: readonly Store[], clock: Clock) {
    this.#stores = stores
    this.#clock = clock
  }

  get exist(): boolean {
    return this.#stores.length > 0
  }

  /** What each tier holds for this request, nearest first. */
  async *read(lookup: Lookup, report: Report): AsyncGenerator<Found> {
    for (const store of this.#stores) {
      const get = async (vary: readonly string[]): Promise<StoredValue | undefined> => {
        const key = await storeKey(lookup, vary)
        const value = await this.#attempt(store, () => store.get(key), report)
        return value && decodeValue(value)
      }
      const first = await get([])
      const found = first && !first.reply ? await get(first.vary) : first
      if (found?.reply) yield { tier: store.name, vary: found.vary, reply: found.reply }
    }
  }

  async write(lookup: Lookup, entry: Entry, report: Report): Promise<void> {
    if (this.#pendingBytes >= MAX_PENDING_WRITES) return
    const size = WRITE_OVERHEAD + entry.body.length
    this.#pendingBytes += size
    const vary = entry.variant.names
    const put = async (names: readonly string[], stored: StoredValue) => {
      const [key, value] = [await storeKey(lookup, names), encodeValue(stored)]
      await this.#inEach((store) => store.put(key, value, { expiresAt: entry.terms.keepUntil }), report)
    }
    await put(vary, { vary, reply: entry })
    if (vary.length > 0) await put([], { vary })
    this.#pendingBytes -= size
  }

  async delete(lookup: Lookup, entry: Entry, report: Report): Promise<void> {
    const key = await storeKey(lookup, entry.variant.names)
    await this.#inEach((store) => store.delete(key), report)
  }

  async #inEach(call: (store: Store) => Promise<void>, report: Report): Promise<void> {
    await Promise.all(this.#stores.map((store) => this.#attempt(store, () => call(store), report)))
  }

  async #attempt<Result>(store: Store, call: () => Promise<Result>, report: Report): Promise<Result | undefined> {
    let stopTimer = () => {}
    try {
      return await new Promise((resolve, reject) => {
        stopTimer = this.#clock.after(STORE_DEADLINE, () => reject(new Error(`No answer in ${STORE_DEADLINE} ms`)))
        call().then(resolve, reject)
      })
    } catch (cause) {
      report(new ForeshoreError('store-failed', `The ${store.name} tier failed`, { cause }))
      return undefined
    } finally {
      stopTimer()
    }
  }
}

/** A digest, since keys and variants can hold cookies and tokens. */
function storeKey({ key, request }: Lookup, vary: readonly string[]): Promise<string> {
  return sha256(JSON.stringify([key, variantKey(vary, request.fields)]))
}
