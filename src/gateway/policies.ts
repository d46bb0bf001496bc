import type { Context, MiddlewareHandler } from 'hono'
import { failureReply } from '../cache/failure.ts'
import { bodyIn, callerIn, setReply, takeEarlyFields } from '../cache/hono-context.ts'
import { fieldsOf, fromRequest, replyOf, signalOf, toRequest, toResponse } from '../cache/web.ts'
import { withCacheStatus } from '../http/cache-status.ts'
import { endToEndFields, getField, hasField, withoutFields } from '../http/fields.ts'
import type { HttpRequest, Reply } from '../http/message.ts'
import { discard, isStream } from '../support/bytes.ts'
import { honoChain } from './hono-app.ts'
import type { Client, Dispatch } from './inbound.ts'
import { Recording } from './recording.ts'

/** A Response cannot have status 101, so policies see this in its place. */
const SWITCHING = 204

interface Exchange {
  readonly request: HttpRequest
  readonly client: Client
  /** The request as policies first saw it, and its fields at that time. */
  readonly shown: Request
  readonly shownFields: string
  readonly recording: Recording | undefined
  /** The reply from inside, and its body as policies first saw it. */
  inner?: { readonly reply: Reply; readonly shownBody: ReadableStream | null }
}

export interface Guarded {
  readonly path: string
  readonly policies: readonly MiddlewareHandler[]
  readonly inner: Dispatch
  readonly report: (error: unknown) => void
}

/** Runs policies round the cache. What they leave alone goes through as it came, without a copy. */
export function withPolicies({ path, policies, inner, report }: Guarded): Dispatch {
  const fail = (error: unknown) => {
    report(error)
    return failureReply(error)
  }
  const run = honoChain<Exchange>({
    path,
    middleware: policies,
    async last(c, exchange) {
      const reply = await inner(await requestAfter(c, exchange), clientAfter(c, exchange))
      const response = toResponse(reply.tunnel ? { ...reply, status: SWITCHING } : reply)
      exchange.inner = { reply, shownBody: response.body }
      setReply(c, response, takeEarlyFields(c))
      return response
    },
    onError(error, c) {
      // Fields that describe a reply which is now lost must not be laid over the error.
      const early = c.finalized ? [] : takeEarlyFields(c)
      setReply(c, toResponse(fail(error)), early)
      return c.res
    },
  })

  return async (request, client) => {
    let exchange: Exchange | undefined
    try {
      const recording = isStream(request.body) ? new Recording(request.body) : undefined
      const shown = toRequest({ ...request, body: recording ?? request.body }, signalOf(client.cancellation))
      exchange = { request, client, shown, shownFields: fieldsOf(shown.headers).join('\n'), recording }
      return replyAfter(await run({ request: shown, client, state: exchange }), exchange)
    } catch (error) {
      if (exchange?.inner) letGo(exchange.inner.reply)
      return fail(error)
    }
  }
}

async function requestAfter(
  c: Context,
  { request, client, shown, shownFields, recording }: Exchange,
): Promise<HttpRequest> {
  const { raw } = c.req
  const changed = fromRequest(raw)
  const { scheme, host, target } = raw.url === shown.url ? request : changed
  const upgrade = client.wantsWebSocket ? ['Upgrade', 'websocket'] : []
  const fields =
    changed.fields.join('\n') === shownFields ? request.fields : [...endToEndFields(changed.fields), ...upgrade]

  const isSameBody = raw === shown || raw.body === shown.body
  if (!isSameBody) recording?.stop()
  const body = isSameBody ? ((await recording?.replay()) ?? request.body) : await bodyIn(c)
  // A policy that gave the request another body may have left the old length on it.
  const framed = isSameBody ? fields : withoutFields(fields, 'content-length')
  return { scheme, host, target, method: raw.method, fields: framed, body }
}

/** Credentials count for sharing even when a policy has removed them. */
function clientAfter(c: Context, { request, client }: Exchange): Client {
  const caller = callerIn(c)
  const authenticated = caller.authenticated || hasField(request.fields, 'authorization')
  return { ...client, ...caller, authenticated, sentCookies: hasField(request.fields, 'cookie') }
}

function replyAfter(response: Response, { inner }: Exchange): Reply {
  let reply = replyOf(response)
  if (inner?.reply.tunnel && reply.status === SWITCHING) return { ...inner.reply, fields: reply.fields }
  if (inner && response.body === inner.shownBody && !response.bodyUsed && !inner.reply.tunnel) {
    reply = { ...reply, body: inner.reply.body }
  } else if (inner) {
    if (!inner.shownBody?.locked) letGo(inner.reply)
    // Hono copies the old fields onto a new body.
    const isOldLength = getField(reply.fields, 'content-length') === getField(inner.reply.fields, 'content-length')
    if (isOldLength) reply = { ...reply, fields: withoutFields(reply.fields, 'content-length') }
  }
  return hasField(reply.fields, 'x-cache') ? reply : withCacheStatus(reply, { outcome: 'BYPASS', detail: 'policy' })
}

function letGo(reply: Reply): void {
  discard(reply.body)
  reply.tunnel?.destroy()
}
