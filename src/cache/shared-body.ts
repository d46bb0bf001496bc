import { type Body, type ByteStream, concat, discard, incompleteBody, isStream, prepend } from '../support/bytes.ts'
import { within } from '../support/clock.ts'
import { Checksum } from '../support/digest.ts'
import { MB, MINUTE } from '../support/units.ts'
import type { Deadline } from './upstream.ts'

/** How far the slowest reader may fall behind the fastest in a body that is too large to keep. */
const WINDOW = 4 * MB
/** How long a body goes on arriving, for the cache's sake, once nobody reads it. */
const LINGER = MINUTE
/** What a chunk costs beside its bytes, which keeps a body sent a byte at a time within bounds. */
const CHUNK_OVERHEAD = 256

/** Bytes that all the bodies being stored may hold between them. */
export interface Budget {
  available: number
}

export interface SharedBodyOptions {
  /** The length that the origin declared. */
  readonly length: number | undefined
  readonly limit: number
  readonly budget: Budget
  /** For each pause in the source. */
  readonly deadline: Deadline
}

/** The whole body, or why it will not be stored. */
export type Ending = Uint8Array | 'too-large' | 'no-room' | 'failed'

/** Fetches the same body again, for a reader that has been left behind. */
export type Refetch = () => Promise<Body>

interface Cursor {
  /** The number of the next chunk to read. */
  next: number
  /** Set when it is left behind: what it had read until then. */
  missed?: { readonly length: number; readonly checksum: string }
}

/**
 * One body from the origin, read by any number of clients as it arrives, each at its own pace.
 *
 * While it may still be stored it is taken as fast as it comes, and kept whole. Past the limit it is taken only as fast
 * as the fastest reader asks, and only a window is kept. A reader that falls out of the window carries on from a fetch
 * of its own, if that begins with the very bytes that it has already read.
 */
export class SharedBody {
  /** Settles as soon as the outcome is known. It never rejects. */
  readonly ending: Promise<Ending>
  readonly #source: ByteStream
  readonly #options: SharedBodyOptions
  readonly #cursors = new Set<Cursor>()
  readonly #dropped = { chunks: 0, length: 0, checksum: new Checksum() }
  #chunks: Uint8Array[] = []
  #length = 0
  #reserved = 0
  #keeping = true
  #window = WINDOW
  #ended = false
  #failure: Error | undefined
  #pulling: Promise<void> | undefined
  #stopLinger = () => {}

  constructor(source: ByteStream, options: SharedBodyOptions) {
    this.#source = source
    this.#options = options
    this.ending = this.#keepWhole()
  }

  /** A reader from the first byte, or `undefined` if that byte is gone. */
  open(refetch: Refetch): ByteStream | undefined {
    if (this.#dropped.chunks > 0 || this.#failure) return undefined
    const cursor: Cursor = { next: 0 }
    let rest: ByteStream | undefined
    let cancelled = false
    this.#cursors.add(cursor)
    this.#stopLinger()
    return {
      read: async () => {
        while (!cancelled && !cursor.missed && !this.#holds(cursor) && !this.#ended) await this.#pull()
        if (!cancelled && cursor.missed) rest ??= await skipVerified(await refetch(), cursor.missed)
        if (!cancelled) return rest ? rest.read() : this.#take(cursor)
        rest?.cancel()
        throw incompleteBody('it was cancelled')
      },
      cancel: () => {
        cancelled = true
        rest?.cancel()
        if (this.#cursors.delete(cursor)) this.#tidy()
      },
    }
  }

  async #keepWhole(): Promise<Ending> {
    const { limit, budget } = this.#options
    try {
      while (!this.#ended) {
        await this.#pull()
        const cost = Math.max(this.#length, this.#chunks.length * CHUNK_OVERHEAD) - this.#reserved
        if (this.#length > limit) return 'too-large'
        if (cost > budget.available) return 'no-room'
        budget.available -= cost
        this.#reserved += cost
      }
      return this.#settleInto(concat(this.#chunks))
    } catch {
      return 'failed'
    } finally {
      budget.available += this.#reserved
      this.#stopLinger()
      if (!this.#ended) this.#stopKeeping()
    }
  }

  /** Points the chunks at the whole, so that a slow reader does not keep a second copy alive. */
  #settleInto(whole: Uint8Array): Uint8Array {
    let offset = 0
    this.#chunks = this.#chunks.map(({ length }) => {
      offset += length
      return whole.subarray(offset - length, offset)
    })
    return whole
  }

  #stopKeeping(): void {
    this.#keeping = false
    this.#window += this.#length
    this.#tidy()
  }

  /** Takes one more chunk from the source. Readers that ask at the same time share the one read. */
  #pull(): Promise<void> {
    this.#pulling ??= this.#readSource().then(
      () => {
        this.#pulling = undefined
      },
      (error) => {
        this.#fail(error)
        throw this.#failure
      },
    )
    return this.#pulling
  }

  async #readSource(): Promise<void> {
    const { length, deadline } = this.#options
    const reading = this.#source.read().then((chunk) => ({ chunk }))
    const result = await within(deadline.clock, deadline.timeout, reading)
    if (this.#failure) throw this.#failure
    if (!result) throw incompleteBody(`the origin paused for more than ${deadline.timeout} ms`)
    this.#length += result.chunk?.length ?? 0
    if (length !== undefined && (result.chunk ? this.#length > length : this.#length < length)) {
      throw incompleteBody('its length is not the one declared')
    }
    if (!result.chunk) this.#ended = true
    // Copied, because a handler may reuse its buffer, and a socket's is far larger than the chunk.
    else this.#chunks.push(new Uint8Array(result.chunk))
  }

  #holds(cursor: Cursor): boolean {
    return cursor.next < this.#dropped.chunks + this.#chunks.length
  }

  #take(cursor: Cursor): Uint8Array | undefined {
    const chunk = this.#chunks[cursor.next - this.#dropped.chunks]
    if (chunk) cursor.next++
    if (!this.#keeping) this.#tidy()
    return chunk
  }

  /** Lets go of what no reader needs any more: chunks, readers too far behind, and at last the source. */
  #tidy(): void {
    if (this.#cursors.size === 0 && !this.#ended) {
      const abandon = () => this.#fail(incompleteBody('nobody was reading it'))
      if (this.#keeping) this.#stopLinger = this.#options.deadline.clock.after(LINGER, abandon, { background: true })
      else abandon()
    }
    while (!this.#keeping && this.#chunks.length > 0) {
      const behind = [...this.#cursors].filter(({ next }) => next === this.#dropped.chunks)
      const held = Math.max(this.#length - this.#dropped.length, this.#chunks.length * CHUNK_OVERHEAD)
      if (behind.length > 0 && (behind.length === this.#cursors.size || held <= this.#window)) return
      for (const cursor of behind) {
        cursor.missed = { length: this.#dropped.length, checksum: this.#dropped.checksum.toString() }
        this.#cursors.delete(cursor)
      }
      const chunk = this.#chunks.shift() as Uint8Array
      this.#dropped.chunks++
      this.#dropped.length += chunk.length
      // A reader that is alone is never left behind.
      if (this.#cursors.size > 1) this.#dropped.checksum.add(chunk)
    }
  }

  #fail(error: unknown): void {
    this.#failure ??= error instanceof Error ? error : incompleteBody('its source failed', error)
    this.#source.cancel()
  }
}

/** The rest of `body` after its first bytes, which must be the ones that were read before. */
async function skipVerified(body: Body, missed: { length: number; checksum: string }): Promise<ByteStream> {
  const stream = isStream(body) ? body : prepend(body ?? new Uint8Array(), null)
  const checksum = new Checksum()
  let remaining = missed.length
  let surplus: Uint8Array = new Uint8Array()
  while (remaining > 0) {
    const chunk = await stream.read()
    if (!chunk) break
    checksum.add(chunk.subarray(0, remaining))
    surplus = chunk.subarray(remaining)
    remaining -= chunk.length
  }
  if (remaining <= 0 && checksum.toString() === missed.checksum) return prepend(surplus, stream)
  discard(stream)
  throw incompleteBody('it changed at the origin while a slow client was reading it')
}
