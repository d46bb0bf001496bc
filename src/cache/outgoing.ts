import { addressOf, urlOf } from '../http/address.ts'
import { type Fields, getField, hasField, withoutFields } from '../http/fields.ts'
import { isSameOrigin } from '../http/invalidation.ts'
import type { HttpRequest, Reply } from '../http/message.ts'
import { discard, isStream, readUpTo } from '../support/bytes.ts'
import { Cancellation } from '../support/cancellation.ts'
import { ForeshoreError, originUnreachable } from '../support/errors.ts'
import { sendByFetch } from './by-fetch.ts'
import type { Engine } from './engine.ts'
import { isForCache, passAround } from './in-front.ts'
import { handle, MAX_KEYED_BODY } from './lifecycle.ts'
import type { Upstream } from './upstream.ts'
import { fromRequest, toResponse } from './web.ts'

const MAX_REDIRECTS = 20
const REDIRECTS = new Set([301, 302, 303, 307, 308])

/** The Fetch standard's cache modes, as the request directives that mean the same. */
const CACHE_MODES: Partial<Record<RequestCache, string>> = {
  'no-store': 'no-store, no-cache',
  reload: 'no-cache',
  'no-cache': 'max-age=0',
  'force-cache': 'max-stale',
  'only-if-cached': 'only-if-cached, max-stale',
}

/** `fetch`, with each hop of a redirect cached by its own rules. */
export async function cachedFetch(
  engine: Engine,
  input: string | URL | Request,
  init?: RequestInit,
): Promise<Response> {
  const original = new Request(input, init)
  const { signal } = original
  signal.throwIfAborted()
  const cancellation = Cancellation.following(signal)
  try {
    return await (isForCache(engine, original) ? follow(engine, original, cancellation, init) : send(engine, original))
  } catch (error) {
    throw signal.aborted ? signal.reason : error
  }
}

async function send(engine: Engine, original: Request): Promise<Response> {
  let final: Response | undefined
  const reply = await passAround(engine, original, async () => {
    final = await fetch(original).catch((cause) => Promise.reject(originUnreachable(cause)))
    return final as Response
  })
  return located(reply, final as Response)
}

async function follow(engine: Engine, original: Request, cancellation: Cancellation, init?: RequestInit) {
  const { cache: _, ...settings } = init ?? {}
  const upstream: Upstream = { send: (sent, call) => sendByFetch(sent, { ...call, url: urlOf(sent), init: settings }) }
  const first = fromRequest(original)
  const body = first.body && (await readUpTo(first.body, MAX_KEYED_BODY))
  let request: HttpRequest = { ...first, body, fields: withCacheMode(first.fields, original.cache) }

  for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
    const reply = await handle({ engine, request, upstream, caller: { cancellation } })
    const location = REDIRECTS.has(reply.status) ? getField(reply.fields, 'location') : undefined
    if (location === undefined || original.redirect === 'manual') {
      cancellation.onCancel(() => discard(reply.body))
      return located(reply, { url: urlOf(request), redirected: hops > 0 })
    }
    discard(reply.body)
    if (original.redirect === 'error') break
    request = redirected(request, reply.status, location)
  }
  const limit =
    original.redirect === 'error' ? 'although the request allows no redirect' : `more than ${MAX_REDIRECTS} times`
  throw new ForeshoreError('too-many-redirects', `The origin redirected ${limit}`)
}

function withCacheMode(fields: Fields, mode: RequestCache): Fields {
  const directives = CACHE_MODES[mode]
  return directives && !hasField(fields, 'cache-control') ? [...fields, 'Cache-Control', directives] : fields
}

/** The next request, as the Fetch standard makes it. */
function redirected(request: HttpRequest, status: number, location: string): HttpRequest {
  const address = addressOf(location, urlOf(request))
  if (!address)
    throw new ForeshoreError('origin-unreachable', 'The origin redirected to something other than an HTTP URL')
  let { fields } = request
  if (!isSameOrigin(address, request)) fields = withoutFields(fields, 'authorization', 'proxy-authorization', 'cookie')
  if ((status === 303 && request.method !== 'HEAD') || (status < 303 && request.method === 'POST')) {
    fields = withoutFields(fields, 'content-type', 'content-length', 'content-encoding', 'content-language')
    return { ...address, method: 'GET', fields, body: null }
  }
  if (isStream(request.body)) throw new ForeshoreError('body-consumed', 'The body is too large to send a second time')
  return { ...request, ...address, fields }
}

function located(reply: Reply, { url, redirected }: Pick<Response, 'url' | 'redirected'>): Response {
  return Object.defineProperties(toResponse(reply), { url: { value: url }, redirected: { value: redirected } })
}
