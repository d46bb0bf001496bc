import type { Duplex } from 'node:stream'
import { failureReply } from '../../cache/replies/failure.ts'
import { headersOf, toResponse } from '../../cache/web/messages.ts'
import type { Client } from '../../gateway/inbound.ts'
import { contentLength, withField } from '../../http/fields.ts'
import { letGo, type Reply } from '../../http/message.ts'
import { type Problem, problemReply } from '../../http/problem.ts'
import { allowsBody } from '../../http/status.ts'
import { type ByteStream, discard, fromWebStream, isStream, prepend } from '../../support/bytes.ts'
import { Cancellation } from '../../support/cancellation.ts'
import { clientGone } from '../../support/errors.ts'
import type { Service } from '../listening.ts'
import { invalid, TOO_SLOW } from '../refusals.ts'
import { sharedHeadOf } from '../shared-head.ts'
import { download } from './download.ts'
import { type Head, readHead } from './read-request.ts'
import type { Answer, Arrival } from './server.ts'
import { handshakeOf, WebSocketRelay } from './websocket-relay.ts'

export interface NativeService extends Service {
  /** The exchanges that are not yet handed to the server whole. A hit in memory is never among them. */
  readonly open: Set<Exchange>
}

const CUT_SHORT: Problem = { status: 503, code: 'closing', detail: 'The server closed before the reply was ready.' }

/** One request and its reply. */
export class Exchange {
  readonly #arrival: Arrival
  readonly #service: NativeService
  readonly #cancellation = new Cancellation()
  #upload: ByteStream | undefined
  /** Since when the client has owed more of its body, and since when it has taken none of the reply. */
  #starvedSince: number | undefined
  #blockedSince: number | undefined
  /** What a client that is still there is told of a cancellation. */
  #refusal = CUT_SHORT

  constructor(arrival: Arrival, service: NativeService) {
    this.#arrival = arrival
    this.#service = service
  }

  /** It never throws or rejects, and for a hit in memory it is not a promise. */
  answer(): Answer | Promise<Answer> {
    try {
      const head = readHead(this.#arrival.request, this.#service.scheme)
      const reply = 'code' in head ? problemReply(head) : this.#dispatch(head)
      return reply instanceof Promise ? this.#await(reply) : this.#send(reply)
    } catch (error) {
      return this.#fail(error)
    }
  }

  cancel(): void {
    this.#cancellation.cancel()
  }

  cancelIfStalled(now: number): void {
    if (now - Math.min(this.#starvedSince ?? now, this.#blockedSince ?? now) < this.#service.stall) return
    this.#refusal = TOO_SLOW
    this.cancel()
  }

  #dispatch(head: Head): Reply | Promise<Reply> {
    const { dispatch } = this.#service
    const { hasBody, wantsWebSocket } = head
    const client: Client = { cancellation: this.#cancellation, peer: this.#arrival.peer, wantsWebSocket }
    if (!hasBody) return dispatch(head, client)
    const body = this.#openUpload()
    if (hasBody === true) return dispatch({ ...head, body }, client)
    return body.read().then((first) => dispatch({ ...head, body: first ? prepend(first, body) : null }, client))
  }

  #openUpload(): ByteStream {
    const source = fromWebStream(this.#arrival.request.body as ReadableStream<Uint8Array>)
    this.#upload = source
    const read = async () => {
      this.#starvedSince = performance.now()
      try {
        return await source.read()
      } catch {
        throw clientGone()
      } finally {
        this.#starvedSince = undefined
      }
    }
    return { read, cancel: source.cancel }
  }

  async #await(pending: Promise<Reply>): Promise<Answer> {
    const cancellation = this.#cancellation
    const { signal } = this.#arrival.request
    const cancel = () => cancellation.cancel()
    this.#watch()
    signal.addEventListener('abort', cancel)
    try {
      // Only until the head is ready, since Deno also aborts a request that is answered or upgraded.
      return this.#send(await cancellation.race(pending).finally(() => signal.removeEventListener('abort', cancel)))
    } catch (error) {
      pending.then(letGo, () => {})
      return this.#fail(error)
    }
  }

  #send(reply: Reply): Answer {
    if (reply.tunnel) return this.#relay(reply)
    const { status, fields, body } = reply
    if (status > 599) {
      this.#finish()
      return toResponse(reply)
    }
    try {
      const headers = this.#headersOf(reply)
      const isSent = allowsBody(status) && this.#arrival.request.method !== 'HEAD'
      if (isSent && isStream(body)) return new Response(this.#stream(body, contentLength(fields)), { status, headers })
      discard(body)
      this.#finish()
      const bytes = isSent ? (body as Uint8Array<ArrayBuffer> | null) : null
      return new Response(allowsBody(status) ? this.#arrival.bodyOf(bytes, reply) : null, { status, headers })
    } catch (error) {
      discard(body)
      throw error
    }
  }

  /** A Response copies its headers, so those of a shared head are made once. */
  #headersOf(reply: Reply): Headers {
    const service = this.#service
    if (service.isDraining) return headersOf(withField(reply.fields, 'Connection', 'close'))
    const head = sharedHeadOf(reply)
    if (!head) return headersOf(reply.fields)
    if (head.madeBy !== service) head.made = headersOf(reply.fields)
    head.madeBy = service
    return head.made as Headers
  }

  #stream(body: ByteStream, length: number | undefined): ReadableStream<Uint8Array> {
    this.#watch()
    return download(body, {
      length,
      cancellation: this.#cancellation,
      report: this.#service.report,
      setBlocked: (isBlocked) => {
        this.#blockedSince = isBlocked ? performance.now() : undefined
      },
      finish: () => this.#finish(),
    })
  }

  #relay(reply: Reply): Answer {
    const { stall } = this.#service
    const relay = new WebSocketRelay(reply.tunnel as Duplex, { stall, finish: () => this.#finish() })
    this.#cancellation.onCancel(() => relay.leave())
    try {
      return this.#arrival.acceptWebSocket(handshakeOf(reply), relay)
    } catch {
      relay.leave()
      return this.#send(problemReply(invalid('The WebSocket handshake is malformed.')))
    }
  }

  #fail(error: unknown): Answer {
    const wasCancelled = this.#cancellation.cancelled
    if (!wasCancelled) this.#service.report(error)
    this.cancel()
    return this.#send(wasCancelled ? problemReply(this.#refusal) : failureReply(error))
  }

  #watch(): void {
    this.#service.open.add(this)
    this.#arrival.setPatient?.(true)
  }

  #finish(): void {
    if (this.#service.open.delete(this)) this.#arrival.setPatient?.(false)
    this.#upload?.cancel()
  }
}
