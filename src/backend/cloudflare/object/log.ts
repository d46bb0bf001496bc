import { MB, MINUTE } from '../../../support/units.ts'
import { type LogPage, PAGE_SIZE, RECORD_OVERHEAD } from '../../shared-log.ts'
import type { Shelf } from './shelf.ts'

/** Small, since every new isolate reads all of it. */
export const MAX_LOG_SIZE = MB

export type Page = Pick<LogPage, 'start' | 'head' | 'records'>

export interface Appended {
  readonly sequence: number
  /** After this many milliseconds, no view that lacks the record is trusted any more. */
  readonly completeIn: number
}

interface Extent {
  start: number
  head: number
  size: number
}

interface LongestLag {
  readonly lag: number
  readonly seenAt: number
}

const sizeOf = (record = '') => record.length + RECORD_OVERHEAD

/** The purge log. It cannot list its readers, but knows for how long it has let any of them trust a page. */
export class ObjectLog {
  readonly #shelf: Shelf
  #trustedUntil: number

  constructor(shelf: Shelf) {
    this.#shelf = shelf
    // An earlier instance may have answered a moment ago.
    this.#trustedUntil = Date.now() + (shelf.get<LongestLag>('lag')?.lag ?? 0)
  }

  read(position: number, lag: number): Page {
    this.#allow(lag)
    const { start, head } = this.#extent(position)
    const records: string[] = []
    for (let sequence = Math.max(position, start), taken = 0; sequence < head && taken < PAGE_SIZE; ) {
      records.push(this.#shelf.get(`record ${++sequence}`) ?? '')
      taken += sizeOf(records.at(-1))
    }
    return { start, head, records }
  }

  append(record: string, position: number): Appended {
    const extent = this.#extent(position)
    this.#shelf.set(`record ${++extent.head}`, record)
    extent.size += sizeOf(record)
    while (extent.size > MAX_LOG_SIZE && extent.start + 1 < extent.head) {
      extent.size -= sizeOf(this.#shelf.get(`record ${++extent.start}`))
      this.#shelf.set(`record ${extent.start}`, undefined)
    }
    this.#shelf.set('extent', extent)
    return { sequence: extent.head, completeIn: Math.max(0, this.#trustedUntil - Date.now()) }
  }

  #extent(position: number): Extent {
    const stored = this.#shelf.get<Extent>('extent')
    if (stored) return stored
    // A new log begins at the time in microseconds, above every number that a lost one can have reached.
    const first = Math.max(Date.now() * 1000, position) + 1
    this.#shelf.set('extent', { start: first, head: first, size: 0 })
    return { start: first, head: first, size: 0 }
  }

  /** Workers that share the log can have different lags. The longest is stored, until nobody has had it for a minute. */
  #allow(lag: number): void {
    const now = Date.now()
    this.#trustedUntil = Math.max(this.#trustedUntil, now + lag)
    const longest = this.#shelf.get<LongestLag>('lag') ?? { lag: 0, seenAt: 0 }
    const keptFor = lag > longest.lag ? 0 : lag === longest.lag ? MINUTE / 2 : MINUTE
    if (now - longest.seenAt >= keptFor) this.#shelf.set('lag', { lag, seenAt: now } satisfies LongestLag)
  }
}
