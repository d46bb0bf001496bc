import { addressOf, urlOf } from '../http/address.ts'
import { type Fields, getField, hasField, withoutFields } from '../http/fields.ts'
import { isSameOrigin } from '../http/invalidation.ts'
import { type Address, type HttpRequest, isSafeMethod, type Reply } from '../http/message.ts'
import { discard, isStream, readUpTo } from '../support/bytes.ts'
import { Cancellation } from '../support/cancellation.ts'
import { ForeshoreError } from '../support/errors.ts'
import { fetchOrigin, sendByFetch } from './by-fetch.ts'
import type { Engine } from './engine.ts'
import { isForCache, passAround } from './in-front.ts'
import { handle, MAX_KEYED_BODY } from './lifecycle.ts'
import type { Upstream } from './upstream.ts'
import { fromRequest, fromResponse, toResponse } from './web.ts'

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

/** The caller is the origin's own client, and may need the tag as it was for an If-Match. */
function received(response: Response): Promise<Reply> {
  return fromResponse(response, (etag) => etag)
}

async function send(engine: Engine, original: Request): Promise<Response> {
  const response = await fetchOrigin(original)
  const reply = await passAround(engine, original, () => received(response))
  if (response.redirected && !isSafeMethod(original.method)) {
    // `fetch` has followed the redirect, so its Location shows only in where the reply came from.
    const [asked, final] = [addressAsGiven(original.url), addressAsGiven(response.url)]
    void engine.node.invalidate(isSameOrigin(asked, final) ? [asked, final] : [asked])
  }
  return responseTo(original, reply, response)
}

/** Not normalised, since a URL may be signed. */
function addressAsGiven(url: string, base?: string): Address {
  const address = addressOf(url, base)
  if (!address) throw new ForeshoreError('invalid-request', 'A URL, or a redirect, is not to http:// or https://')
  const { pathname, search } = new URL(url, base)
  return { ...address, target: pathname + search }
}

async function follow(engine: Engine, original: Request, cancellation: Cancellation, init?: RequestInit) {
  const { cache: _, ...settings } = init ?? {}
  const upstream: Upstream = {
    send: async (sent, call) => received(await sendByFetch(sent, { ...call, url: urlOf(sent), init: settings })),
  }
  const first = fromRequest(original)
  const body = first.body && (await readUpTo(first.body, MAX_KEYED_BODY))
  let request: HttpRequest = {
    ...first,
    ...addressAsGiven(original.url),
    body,
    fields: withCacheMode(first.fields, original.cache),
  }

  for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
    const reply = await handle({ engine, request, upstream, caller: { cancellation } })
    const location = REDIRECTS.has(reply.status) ? getField(reply.fields, 'location') : undefined
    if (location === undefined || original.redirect === 'manual') {
      cancellation.onCancel(() => discard(reply.body))
      return responseTo(original, reply, { url: urlOf(request), redirected: hops > 0 })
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
  const address = addressAsGiven(location, urlOf(request))
  let { fields } = request
  if (!isSameOrigin(address, request)) fields = withoutFields(fields, 'authorization', 'proxy-authorization', 'cookie')
  if ((status === 303 && request.method !== 'HEAD') || (status < 303 && request.method === 'POST')) {
    fields = withoutFields(fields, 'content-type', 'content-length', 'content-encoding', 'content-language')
    return { ...address, method: 'GET', fields, body: null }
  }
  if (isStream(request.body)) throw new ForeshoreError('body-consumed', 'The body is too large to send a second time')
  return { ...request, ...address, fields }
}

function responseTo(
  original: Request,
  reply: Reply,
  { url, redirected }: Pick<Response, 'url' | 'redirected'>,
): Response {
  const { body } = reply
  // This also keeps the Request alive while its body is read. Once it is collected, its signal stops following the caller's.
  const explain = (error: unknown) => Promise.reject(original.signal.aborted ? original.signal.reason : error)
  const abortable = isStream(body) ? { read: () => body.read().catch(explain), cancel: () => body.cancel() } : body
  const response = toResponse({ ...reply, body: abortable })
  return Object.defineProperties(response, { url: { value: url }, redirected: { value: redirected } })
}
