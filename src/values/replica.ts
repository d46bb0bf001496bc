import type { ValueListing, ValueTable } from '../backend/ports.ts'
import { Reach } from '../backend/reach.ts'
import { systemClock } from '../support/clock.ts'
import { anchored, isWorkers } from '../support/workers/isolate.ts'
import { upkeepAfter } from '../support/workers/upkeep.ts'
import { fromJson, type Json } from './json.ts'

/** A write reaches every node within a second even if its announcement is lost. */
const CHECK_EVERY = 500
/** Longer than a check and its deadline, so a copy grows this old only in a process that has been frozen. */
const MISSED_CHECKS = 3000

export interface ValueEntry<Value = Json> {
  readonly key: string
  readonly value: Value
  /** Changes with every write, for compare-and-set. */
  readonly version: number
}

/** For a key that has been deleted, `value` is undefined and `version` is 0. */
export interface ValueChange<Value = Json> {
  readonly key: string
  readonly value: Value | undefined
  readonly version: number
}

/** This process's copy of the live values. While the coordinator is out of reach, it keeps what it last saw. */
export class Replica {
  entries: ReadonlyMap<string, ValueEntry> = new Map()
  hasLoaded = false
  isClosed = false
  readonly #reach = new Reach()
  readonly #table: ValueTable
  readonly #report: (error: unknown) => void
  readonly #listeners = new Set<(change: ValueChange) => unknown>()
  readonly #unwatch: () => void
  readonly #isForOneRequest: boolean
  #askedAt = Number.NEGATIVE_INFINITY
  #revision = 0
  #running: Promise<void> = Promise.resolve()
  #next: Promise<void> | undefined
  #cancelCheck = () => {}
  #isFailing = true

  /** It is empty until `refresh` has resolved. */
  constructor(table: ValueTable, report: (error: unknown) => void, { isForOneRequest = false } = {}) {
    this.#isForOneRequest = isForOneRequest
    this.#table = table
    this.#report = report
    this.#unwatch = table.watch(() => this.#check())
  }

  /** Resolves once the copy has every write made before the call. Reads run one at a time, and callers share them. */
  refresh(): Promise<void> {
    const run = () => {
      this.#next = undefined
      this.#running = this.#read()
      return this.#running
    }
    this.#next ??= anchored(this.#running.then(run, run))
    return this.#next
  }

  /** Where nothing wakes the copy, or after a freeze, it is read again if it has grown too old to use. It never rejects. */
  whenCurrent(): Promise<void> | undefined {
    const isOld = () => !this.#isFailing && Date.now() - this.#askedAt >= (this.#table.lag ?? MISSED_CHECKS)
    const again = () => (isOld() ? this.#check() : undefined)
    return isOld() ? this.#running.then(again, () => {}) : undefined
  }

  watch(listener: (change: ValueChange) => unknown): () => void {
    const own = (change: ValueChange) => listener(change)
    this.#listeners.add(own)
    if (isWorkers && this.hasLoaded) this.#checkLater()
    return () => void this.#listeners.delete(own)
  }

  close(): void {
    this.isClosed = true
    this.#unwatch()
    this.#cancelCheck()
    this.#listeners.clear()
  }

  /** An outage is reported once. */
  async #check(): Promise<void> {
    if (this.isClosed) return
    await this.refresh().catch((error) => {
      if (!this.#isFailing && !this.isClosed) this.#report(error)
      this.#isFailing = true
    })
  }

  async #read(): Promise<void> {
    const askedAt = Date.now()
    try {
      let listing = await this.#reach.call(this.#table.read(this.#revision))
      // After a failover, a key can be back at a version that is older than this copy's revision.
      if (listing && !this.#canApply(listing))
        listing = (await this.#reach.call(this.#table.read(0))) ?? { revision: 0, entries: [] }
      if (listing) this.#apply(listing)
      this.#isFailing = false
      this.hasLoaded = true
      this.#askedAt = askedAt
    } finally {
      this.#checkLater()
    }
  }

  #checkLater(): void {
    this.#cancelCheck()
    if (this.isClosed) return
    const [delay, check] = [(this.#table.lag ?? 2 * CHECK_EVERY) / 2, () => this.#check()]
    const stopUpkeep = this.#isForOneRequest ? undefined : upkeepAfter(systemClock, delay, check)
    // On Workers, the request that is watching may be the only one that there is.
    const stopTimer = isWorkers && this.#listeners.size > 0 ? systemClock.after(delay, check) : undefined
    this.#cancelCheck = () => {
      stopUpkeep?.()
      stopTimer?.()
    }
  }

  #canApply({ entries }: ValueListing): boolean {
    return entries.every(({ key, version, json }) => json !== undefined || this.entries.get(key)?.version === version)
  }

  #apply(listing: ValueListing): void {
    const before = this.entries
    const after = new Map<string, ValueEntry>()
    for (const { key, version, json } of listing.entries) {
      const known = before.get(key)
      after.set(
        key,
        known?.version === version ? known : Object.freeze({ key, value: fromJson(json as string), version }),
      )
    }
    this.entries = after
    this.#revision = listing.revision
    const deleted = [...before.keys()].filter((key) => !after.has(key))
    const written = [...after.values()].filter((entry) => before.get(entry.key) !== entry)
    written.sort((a, b) => a.version - b.version)
    for (const change of [...deleted.map((key) => ({ key, value: undefined, version: 0 })), ...written]) {
      for (const listener of [...this.#listeners]) (async () => listener(change))().catch(this.#report)
    }
  }
}
