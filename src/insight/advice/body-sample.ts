import { contentLength, getField } from '../../http/fields.ts'
import type { Reply } from '../../http/message.ts'
import { type ByteStream, isStream } from '../../support/bytes.ts'
import { Checksum } from '../../support/digest.ts'
import { KB } from '../../support/units.ts'
import type { Allowance } from './allowance.ts'
import { hash } from './hash.ts'

/** Of a longer body, the rest counts only by its length. */
const MAX_READ = 256 * KB
const MAX_SEARCHED = 4 * KB
const PERSONAL_MEMBER =
  /"(e_?mail(_?address)?"\s*:\s*"[^"@]{1,64}@|(access|refresh|id|csrf|session)_?token"\s*:\s*"[^"])/i

const decoder = new TextDecoder()

/** A checksum of a reply's body, taken as it goes by to its reader. Nothing is held back or kept. */
export class BodySample {
  /** To be used in place of the one given. */
  readonly reply: Reply
  /** 0 until the body has ended, and for one that broke off. */
  digest = 0
  length = 0
  /** It was searched, and begins with JSON that has a mail address or a token. */
  looksPersonal = false
  readonly #checksum = new Checksum()
  readonly #seed: number
  readonly #allowance: Allowance
  readonly #isSearched: boolean
  readonly #declared: number | undefined
  #isOver = false
  #onEnd: (() => void) | undefined

  constructor(reply: Reply, salt: number, allowance: Allowance, isSearched: boolean) {
    const { body, fields } = reply
    // The one field that commonly differs with a request's while the body does not.
    this.#seed = hash(salt, getField(fields, 'access-control-allow-origin') ?? '')
    this.#allowance = allowance
    this.#isSearched = isSearched
    this.#declared = contentLength(fields)
    this.reply = isStream(body) ? { ...reply, body: this.#following(body) } : reply
    if (isStream(body)) return
    if (body) this.#add(body)
    this.#end(true)
  }

  /** `listener` must not throw. */
  whenOver(listener: () => void): void {
    if (this.#isOver) listener()
    else this.#onEnd = listener
  }

  /** The rest of the body goes by unread. */
  abandon(): void {
    this.#end(false)
  }

  #following(body: ByteStream): ByteStream {
    const pass = (chunk: Uint8Array | undefined) => {
      if (chunk && !this.#isOver) this.#add(chunk)
      // A reader that has the declared length need not ask for more.
      if (!chunk || this.length === this.#declared) this.#end(true)
      return chunk
    }
    const breakOff = (error: unknown) => {
      this.#end(false)
      throw error
    }
    return {
      read: () => body.read().then(pass, breakOff),
      cancel: () => {
        this.#end(false)
        body.cancel()
      },
    }
  }

  #add(chunk: Uint8Array): void {
    if (this.#isSearched && this.length === 0)
      this.looksPersonal = PERSONAL_MEMBER.test(decoder.decode(chunk.subarray(0, MAX_SEARCHED)))
    const room = Math.max(0, MAX_READ - this.length)
    this.#checksum.add(chunk.length > room ? chunk.subarray(0, room) : chunk)
    this.#allowance.spend(Math.min(room, chunk.length))
    this.length += chunk.length
  }

  #end(isWhole: boolean): void {
    if (this.#isOver) return
    this.#isOver = true
    if (isWhole) this.digest = hash(this.#seed, `${this.#checksum}${this.length}`)
    this.#onEnd?.()
    this.#onEnd = undefined
  }
}
