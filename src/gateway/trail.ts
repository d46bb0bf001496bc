import type { Entry } from '../cache/entry.ts'
import type { Call } from '../cache/fetching/upstream.ts'
import type { Judgement, Witness } from '../cache/fetching/witness.ts'
import type { CacheStatus } from '../http/cache-status.ts'
import { contentLength, getField } from '../http/fields.ts'
import type { Address, HttpRequest, Reply } from '../http/message.ts'
import { allowsBody } from '../http/status.ts'
import { type ByteStream, isStream } from '../support/bytes.ts'
import type { Client } from './inbound.ts'
import type { Observer, RouteView, UpstreamFetch } from './observer.ts'

/** A gateway's observers. */
export class Listeners {
  readonly observers: Observer[] = []
  readonly report: (error: unknown) => void
  onlyCount = true

  constructor(report: (error: unknown) => void) {
    this.report = report
  }

  add(observer: Observer): void {
    this.observers.push(observer)
    this.onlyCount &&= observer.hit !== undefined
  }
}

const BY_POLICY: CacheStatus = { outcome: 'BYPASS', detail: 'policy' }
const ABANDONED: CacheStatus = { outcome: 'BYPASS', detail: 'client-gone' }
/** What nginx logs for a client that left before its reply. */
const CLIENT_GONE = 499

/** What is noted of one request on its way through a gateway that has observers. */
export class Trail implements Witness {
  readonly route: RouteView
  /** After forwarding, and before any policy. */
  readonly request: HttpRequest
  readonly client: Client
  /** For an include, a part of a batch or a request whose method was overridden: the one that it was made for. */
  readonly parent: Trail | undefined
  /** On the clock of `performance.now`. */
  readonly startedAt = performance.now()
  /** A request with another method has taken its place. */
  isRerouted = false
  /** That request, whose route and outcome are the ones to tell of. */
  replacement: Trail | undefined = undefined
  /** From the requestId policy. */
  requestId: string | undefined = undefined
  /** Of its span, if the gateway has a tracer. */
  traceId: string | undefined = undefined
  /** Where a pool made its last try. */
  sentTo: Address | undefined = undefined
  /** The milliseconds for which it waited on fetches of its own, if it made any. */
  originTime: number | undefined = undefined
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
  #isClientGone = false
  readonly #listeners: Listeners

  constructor(route: RouteView, request: HttpRequest, client: Client, listeners: Listeners) {
    this.route = route
    this.request = request
    this.client = client
    this.parent = client.madeFor
    if (this.parent?.isRerouted) this.parent.replacement = this
    this.#listeners = listeners
    if (!listeners.onlyCount) this.#tell(began, this)
  }

  get status(): number {
    return this.#isClientGone ? CLIENT_GONE : (this.reply?.status ?? 0)
  }

  /** From the geo policy, or else from the platform. */
  get country(): string | undefined {
    return this.admitted?.context?.get('geo')?.country ?? this.client.country
  }

  /** Notes that policies let it through, and the cache's reply before they see it. */
  admit(client: Client, reply: Reply | Promise<Reply>): Reply | Promise<Reply> {
    this.admitted = client
    if (reply instanceof Promise) return reply.then((ready) => this.admit(client, ready))
    // A policy such as `timeout` may have given up on the cache, and answered in its place.
    if (!this.reply && !client.cancellation.cancelled) this.cacheStatus = reply.cacheStatus ?? BY_POLICY
    return reply
  }

  /** Notes the reply as it leaves, and gives the one to send. */
  finish(reply: Reply | Promise<Reply>): Reply | Promise<Reply> {
    if (reply instanceof Promise) return reply.then((ready) => this.finish(ready))
    const duration = performance.now() - this.startedAt
    const { observers, onlyCount } = this.#listeners
    if (!onlyCount || !reply.head || this.admitted || this.parent) return this.#finishInFull(reply, duration)
    for (const observer of observers) observer.hit?.(this.route, duration, (reply.body as Uint8Array).length)
    return reply
  }

  #finishInFull(reply: Reply, duration: number): Reply {
    const { body } = reply
    this.reply = reply
    this.duration = duration
    this.#isClientGone = this.client.cancellation.cancelled
    this.isWhole = !this.#isClientGone
    if (this.#isClientGone) this.cacheStatus = ABANDONED
    else if (this.cacheStatus === BY_POLICY) this.cacheStatus = reply.cacheStatus ?? statusIn(reply)
    this.#tell(answered, this)
    // A runtime need not read or cancel a body that it does not send.
    if (body && this.isWhole && this.request.method !== 'HEAD' && allowsBody(reply.status)) {
      if (isStream(body)) return { ...reply, body: this.#counting(body, reply) }
      this.bytes = body.length
    }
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
    } catch (error) {
      fetch.error = error
      throw error
    } finally {
      fetch.duration = performance.now() - fetch.startedAt
      if (!fetch.isBackground) this.originTime = (this.originTime ?? 0) + fetch.duration
      this.#tell(fetched, fetch)
    }
    return fetch.reply
  }

  judged(judgement: Judgement): void {
    this.#tell((observer) => observer.judged?.(judgement, this), undefined)
  }

  stored(entry: Entry): void {
    this.#tell((observer) => observer.stored?.(entry, this), undefined)
  }

  #counting(body: ByteStream, { fields }: Reply): ByteStream {
    const length = contentLength(fields)
    let isOver = false
    const end = (isWhole: boolean) => {
      if (isOver) return
      isOver = true
      this.isWhole = isWhole
      this.#tell(ended, this)
    }
    const count = (chunk: Uint8Array | undefined) => {
      if (chunk) this.bytes += chunk.length
      // Once it has the stated length, a runtime may read no further.
      if (!chunk || this.bytes === length) end(this.bytes >= (length ?? 0))
      return chunk
    }
    const breakOff = (error: unknown) => {
      end(false)
      throw error
    }
    return {
      read: () => body.read().then(count, breakOff),
      cancel: () => {
        end(this.bytes === length)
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
  const nearest = getField(fields, 'cache-status')?.split(',').at(-1)
  const detail = nearest && /^ ?Foreshore;.* detail=([a-z-]{1,32})$/.exec(nearest)?.[1]
  return detail ? { outcome: 'BYPASS', detail } : BY_POLICY
}
