import type { Call } from '../cache/upstream.ts'
import type { Judgement, Witness } from '../cache/witness.ts'
import type { CacheStatus } from '../http/cache-status.ts'
import { contentLength, getField } from '../http/fields.ts'
import type { HttpRequest, Reply } from '../http/message.ts'
import { type ByteStream, isStream } from '../support/bytes.ts'
import type { Client } from './inbound.ts'
import type { Observer, RouteView, UpstreamFetch } from './observer.ts'

export interface Listeners {
  readonly observers: readonly Observer[]
  readonly report: (error: unknown) => void
}

const BY_POLICY: CacheStatus = { outcome: 'BYPASS', detail: 'policy' }
/** What nginx logs for a client that left before its reply. */
const CLIENT_GONE = 499

/** What is noted of one request on its way through a gateway that has observers. */
export class Trail implements Witness {
  readonly route: RouteView
  /** After forwarding, and before any policy. */
  readonly request: HttpRequest
  readonly client: Client
  /** For an include, a part of a batch or a request whose method was overridden: the one that the client sent. */
  readonly parent: Trail | undefined
  /** On the clock of `performance.now`. */
  readonly startedAt = performance.now()
  /** A request with another method has taken its place. */
  isRerouted = false
  /** The client as policies left it, if the request got past them. */
  admitted: Client | undefined = undefined
  /** The worst that any rate limit made of it. */
  limit: 'allowed' | 'failed' | 'refused' | undefined = undefined
  /** The rest is set when it is answered. This is the cache's own word, whatever policies did to the fields. */
  cacheStatus = BY_POLICY
  reply: Reply | undefined = undefined
  /** In milliseconds, to the head of the reply. */
  duration = 0
  /** Of the body. Final once it has ended. */
  bytes = 0
  isWhole = true
  readonly #listeners: Listeners

  constructor(route: RouteView, request: HttpRequest, client: Client, listeners: Listeners) {
    this.route = route
    this.request = request
    this.client = client
    this.parent = client.memo?.get(Trail) as Trail | undefined
    this.#listeners = listeners
    this.#tell(began, this)
  }

  get status(): number {
    return this.cacheStatus.detail === 'client-gone' ? CLIENT_GONE : (this.reply?.status ?? 0)
  }

  /** From the geo policy, or else from the platform. */
  get country(): string | undefined {
    return this.admitted?.context?.get('geo')?.country ?? this.client.country
  }

  /** Notes that policies let it through, and the cache's reply before they see it. */
  admit(client: Client, reply: Reply | Promise<Reply>): Reply | Promise<Reply> {
    this.admitted = client
    if (reply instanceof Promise) return reply.then((ready) => this.admit(client, ready))
    this.cacheStatus = reply.cacheStatus ?? BY_POLICY
    return reply
  }

  /** Notes the reply as it leaves, and gives the one to send. */
  finish(reply: Reply | Promise<Reply>): Reply | Promise<Reply> {
    if (reply instanceof Promise) return reply.then((ready) => this.finish(ready))
    const { body } = reply
    this.reply = reply
    this.duration = performance.now() - this.startedAt
    if (this.cacheStatus === BY_POLICY) this.cacheStatus = reply.cacheStatus ?? statusIn(reply)
    this.#tell(answered, this)
    if (isStream(body)) return { ...reply, body: this.#counting(body, reply) }
    if (body && this.request.method !== 'HEAD') this.bytes = body.length
    this.#tell(ended, this)
    return reply
  }

  async fetch(request: HttpRequest, call: Call, send: (request: HttpRequest) => Promise<Reply>): Promise<Reply> {
    const fetch: UpstreamFetch = {
      trail: this,
      request,
      isBackground: call.background === true,
      startedAt: performance.now(),
      duration: 0,
      reply: undefined,
      error: undefined,
    }
    this.#tell(fetching, fetch)
    try {
      fetch.reply = await send(fetch.request)
      return fetch.reply
    } catch (error) {
      fetch.error = error
      throw error
    } finally {
      fetch.duration = performance.now() - fetch.startedAt
      this.#tell(fetched, fetch)
    }
  }

  judged(judgement: Judgement): void {
    this.#tell((observer) => observer.judged?.(judgement, this), undefined)
  }

  #counting(body: ByteStream, { fields }: Reply): ByteStream {
    let isOver = false
    const end = (isWhole: boolean) => {
      if (isOver) return
      isOver = true
      this.isWhole = isWhole
      this.#tell(ended, this)
    }
    const count = (chunk: Uint8Array | undefined) => {
      if (chunk) this.bytes += chunk.length
      else end(true)
      return chunk
    }
    const breakOff = (error: unknown) => {
      end(false)
      throw error
    }
    return {
      read: () => body.read().then(count, breakOff),
      cancel: () => {
        end(this.request.method === 'HEAD' || this.bytes === contentLength(fields))
        body.cancel()
      },
    }
  }

  #tell<Subject>(message: (observer: Observer, subject: Subject) => void, subject: Subject): void {
    for (const observer of this.#listeners.observers) {
      try {
        message(observer, subject)
      } catch (error) {
        this.#listeners.report(error)
      }
    }
  }
}

// Made once, so that a hit allocates no closure.
const began = (observer: Observer, trail: Trail) => observer.began?.(trail)
const answered = (observer: Observer, trail: Trail) => observer.answered?.(trail)
const ended = (observer: Observer, trail: Trail) => observer.ended?.(trail)
const fetching = (observer: Observer, fetch: UpstreamFetch) => observer.fetching?.(fetch)
const fetched = (observer: Observer, fetch: UpstreamFetch) => observer.fetched?.(fetch)

/** A reply that has been a Response has only its fields to say why it never reached the cache. */
function statusIn({ fields }: Reply): CacheStatus {
  const detail = /Foreshore;[^,]* detail=([a-z-]{1,32})$/.exec(getField(fields, 'cache-status') ?? '')?.[1]
  return detail ? { outcome: 'BYPASS', detail } : BY_POLICY
}
