import { bodyConsumed } from '../cache/web/hono-context.ts'
import { type ByteStream, concat, prepend } from '../support/bytes.ts'
import { MB } from '../support/units.ts'

/** The most of a request body that policies can read and still have sent on. */
const MAX_RECORDED = 16 * MB
const CHUNK_OVERHEAD = 256

/** A request body that policies may read in any way, since what they take is kept for the origin. */
export class Recording implements ByteStream {
  readonly #source: ByteStream
  #chunks: Uint8Array[] = []
  #size = 0
  #reading: Promise<unknown> | undefined
  #isHandedOver = false

  constructor(source: ByteStream) {
    this.#source = source
  }

  read(): Promise<Uint8Array | undefined> {
    if (this.#isHandedOver) return Promise.reject(bodyConsumed())
    const reading = this.#source.read().then((chunk) => {
      this.#size += Math.max(chunk?.length ?? 0, CHUNK_OVERHEAD)
      if (this.#size > MAX_RECORDED) this.#chunks = []
      else if (chunk) this.#chunks.push(chunk)
      return chunk
    })
    this.#reading = reading
    return reading
  }

  /** A policy that has read enough has not decided for the origin. */
  cancel(): void {}

  /** From now on the reader is the origin's, by way of a stream that a policy has put over this one. */
  stop(): void {
    this.#size = Number.POSITIVE_INFINITY
  }

  /** The whole body, from its first byte. */
  async replay(): Promise<ByteStream> {
    this.#isHandedOver = true
    await this.#reading
    if (this.#size > MAX_RECORDED) throw bodyConsumed()
    return this.#chunks.length === 0 ? this.#source : prepend(concat(this.#chunks), this.#source)
  }
}
