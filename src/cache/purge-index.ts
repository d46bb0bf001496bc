import type { PurgeFollower, PurgeRecord } from '../backend/ports.ts'
import { unescapeBytes } from '../http/address.ts'
import type { Address } from '../http/message.ts'
import { MB } from '../support/units.ts'

/** The index keeps two generations of this size, and forgets the older when the newer is full. */
const GENERATION_SIZE = 4 * MB
const SELECTOR_OVERHEAD = 128

/** What a purge can select a reply by. */
export interface Subject extends Pick<Address, 'host' | 'target'> {
  readonly tags: readonly string[]
}

export type Verdict =
  | { readonly kind: 'clear' }
  | { readonly kind: 'purged' }
  | { readonly kind: 'stale'; readonly since: number }
  /** Some of the records since then are forgotten, so only the origin can vouch for the reply. */
  | { readonly kind: 'unknown' }

/** The numbers of the last hard and soft purges of one selector; 0 for none. */
interface Mark {
  hard: number
  soft: number
  softAt: number
}

class Generation {
  readonly urls = new Map<string, Mark>()
  readonly prefixes = new Map<string, Mark>()
  readonly prefixLengths = new Set<number>()
  readonly tags = new Map<string, Mark>()
  bytes = 0
  lastSequence = 0

  add(record: PurgeRecord): void {
    for (const url of record.urls) this.#mark(this.urls, url, record)
    for (const tag of record.tags) this.#mark(this.tags, tag, record)
    // Every name starts with the empty prefix.
    for (const prefix of record.all ? [''] : record.prefixes) {
      this.#mark(this.prefixes, prefix, record)
      this.prefixLengths.add(prefix.length)
    }
    this.lastSequence = record.sequence
  }

  *marksOn(names: readonly string[], tags: readonly string[]): Generator<Mark | undefined> {
    for (const tag of tags) yield this.tags.get(tag)
    for (const name of names) {
      yield this.urls.get(name)
      for (const length of this.prefixLengths) if (length <= name.length) yield this.prefixes.get(name.slice(0, length))
    }
  }

  #mark(marks: Map<string, Mark>, selector: string, { sequence, soft, at }: PurgeRecord): void {
    const mark = marks.get(selector) ?? { hard: 0, soft: 0, softAt: 0 }
    if (!marks.has(selector)) this.bytes += SELECTOR_OVERHEAD + selector.length
    marks.set(selector, Object.assign(mark, soft ? { soft: sequence, softAt: at } : { hard: sequence }))
  }
}

const CLEAR: Verdict = { kind: 'clear' }

/**
 * This node's view of the purge log, by selector. Checking a reply costs a look-up for each of its names and tags,
 * however many purges there have been, and a purge costs the same however many replies it covers.
 */
export class PurgeIndex implements PurgeFollower {
  /** The number of the last record applied. */
  position = 0
  /** The number of the last record that named a tag. */
  lastTagPurge = 0
  #forgottenUpTo = 0
  #older = new Generation()
  #newer = new Generation()
  readonly #onFull: () => void

  /** `onFull` warns that what is known now will be forgotten the next time that a generation fills. */
  constructor(onFull: () => void) {
    this.#onFull = onFull
  }

  skipTo(sequence: number): void {
    if (sequence > this.position) this.position = this.#forgottenUpTo = sequence
  }

  apply(record: PurgeRecord): void {
    this.position = record.sequence
    if (record.tags.length > 0) this.lastTagPurge = record.sequence
    this.#newer.add(record)
    if (this.#newer.bytes < GENERATION_SIZE) return
    this.#forgottenUpTo = Math.max(this.#forgottenUpTo, this.#older.lastSequence)
    this.#older = this.#newer
    this.#newer = new Generation()
    this.#onFull()
  }

  /** What the records after `position` say of a reply. */
  judge(subject: Subject, position: number): Verdict {
    if (position >= this.position) return CLEAR
    const names = [purgeName(subject.host, subject.target), purgeName('', subject.target)]
    let since = Number.POSITIVE_INFINITY
    for (const generation of [this.#older, this.#newer]) {
      if (generation.lastSequence <= position) continue
      for (const mark of generation.marksOn(names, subject.tags)) {
        if (mark && mark.hard > position) return { kind: 'purged' }
        if (mark && mark.soft > position) since = Math.min(since, mark.softAt)
      }
    }
    if (position < this.#forgottenUpTo) return { kind: 'unknown' }
    return since === Number.POSITIVE_INFINITY ? CLEAR : { kind: 'stale', since }
  }
}

/** One name for every spelling of a URL, whatever its scheme. An empty host stands for all hosts. */
export function purgeName(host: string, target: string): string {
  return host.replace(/:(80|443)$/, '') + unescapeBytes(target).replace(/\?$/, '')
}
