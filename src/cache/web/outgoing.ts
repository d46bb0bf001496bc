import { urlOf } from '../../http/address.ts'
import { type Fields, hasField } from '../../http/fields.ts'
import { isSameOrigin } from '../../http/invalidation.ts'
import { type Address, type HttpRequest, isSafeMethod, type Reply } from '../../http/message.ts'
import { addressAsGiven, locationOf, redirected } from '../../http/redirect.ts'
import { discard, isStream, readUpTo } from '../../support/bytes.ts'
import { Cancellation } from '../../support/cancellation.ts'
import { ForeshoreError } from '../../support/errors.ts'
import { anchored, isolate } from '../../support/workers/isolate.ts'
import type { Engine } from '../engine.ts'
import type { Upstream } from '../fetching/upstream.ts'
import { handle, MAX_KEYED_BODY } from '../lifecycle.ts'
import { fetchOrigin, sendByFetch } from './by-fetch.ts'
import { isForCache, passAround } from './in-front.ts'
import { fromRequest, fromResponse, toResponse } from './messages.ts'

const MAX_REDIRECTS = 20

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
    const [asked, final] = [httpAddress(original.url), httpAddress(response.url)]
    anchored(engine.node.invalidate(isSameOrigin(asked, final) ? [asked, final] : [asked]))
  }
  return responseTo(original, reply, response)
}

function httpAddress(url: string, base?: string): Address {
  const address = addressAsGiven(url, base)
  if (!address) throw new ForeshoreError('invalid-request', 'A URL, or a redirect, is not to http:// or https://')
  return address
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
    ...httpAddress(original.url),
    body,
    fields: withCacheMode(first.fields, original.cache),
  }

  for (let hops = 0; hops <= MAX_REDIRECTS; hops++) {
    const reply = await handle({ engine, request, upstream, caller: { cancellation, waitUntil: isolate.waitUntil } })
    const location = locationOf(reply)
    if (location === undefined || original.redirect === 'manual') {
      cancellation.onCancel(() => discard(reply.body))
      return responseTo(original, reply, { url: urlOf(request), redirected: hops > 0 })
    }
    discard(reply.body)
    if (original.redirect === 'error') break
    const next = redirected(request, reply.status, httpAddress(location, urlOf(request)))
    if (!next) throw new ForeshoreError('body-consumed', 'The body is too large to send a second time')
    request = next
  }
  const limit =
    original.redirect === 'error' ? 'although the request allows no redirect' : `more than ${MAX_REDIRECTS} times`
  throw new ForeshoreError('too-many-redirects', `The origin redirected ${limit}`)
}

function withCacheMode(fields: Fields, mode: RequestCache): Fields {
  const directives = CACHE_MODES[mode]
  return directives && !hasField(fields, 'cache-control') ? [...fields, 'Cache-Control', directives] : fields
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
