// Conversions between the Fetch API's messages and the engine's.

import { addressOf, urlOf } from '../../http/address.ts'
import { weakened } from '../../http/conditional.ts'
import { endToEndFields, type Fields, fieldLines, getField, listMembers, withoutFields } from '../../http/fields.ts'
import { type HttpRequest, isRetrieval, type Reply } from '../../http/message.ts'
import { problemReply } from '../../http/problem.ts'
import { allowsBody } from '../../http/status.ts'
import { type Body, discard, fromWebStream, isStream, prepend, readUpTo, toWebBody } from '../../support/bytes.ts'
import type { Cancellation } from '../../support/cancellation.ts'
import { ForeshoreError } from '../../support/errors.ts'
import { isolate, isWorkers } from '../../support/workers/isolate.ts'
import { asIncoming, framed, looksPlain, tunnelOf, workersInit } from './workers.ts'

export function fieldsOf(headers: Headers): string[] {
  const fields: string[] = []
  for (const [name, value] of headers) fields.push(name, value)
  return fields
}

export function headersOf(fields: Fields): Headers {
  const headers = new Headers()
  for (const [name, value] of fieldLines(fields)) headers.append(name, value)
  return headers
}

export function signalOf(cancellation: Cancellation): AbortSignal {
  const controller = new AbortController()
  // On Workers only its own request may abort it, and what follows a promise runs there.
  if (isWorkers) void new Promise<void>((resolve) => cancellation.onCancel(resolve)).then(() => controller.abort())
  else cancellation.onCancel(() => controller.abort())
  return controller.signal
}

export function fromRequest(request: Request): HttpRequest {
  const address = addressOf(request.url)
  if (!address) throw new ForeshoreError('invalid-request', 'The URL must begin with http:// or https://')
  const { scheme, host, target } = address
  const body = request.body && fromWebStream(request.body)
  return { scheme, host, target, method: request.method, fields: fieldsOf(request.headers), body }
}

/** What Cloudflare knows of a request. */
export function cfOf(request: Request): unknown {
  return (request as { cf?: unknown }).cf ?? undefined
}

export function toRequest(request: HttpRequest, signal?: AbortSignal, cf?: unknown): Request {
  const { method, fields, body } = request
  if (method === 'TRACE' || method === 'TRACK' || (isRetrieval(method) && body !== null)) {
    const what = isRetrieval(method) ? `a ${method} with a body` : method
    throw new ForeshoreError('invalid-request', `Handlers and policies cannot take ${what}`)
  }
  if (!URL.canParse(urlOf(request))) throw new ForeshoreError('invalid-request', 'The Host field is not a valid host')
  const init = { method, headers: headersOf(fields), body: toWebBody(body), signal, duplex: 'half' }
  return new Request(urlOf(request), isWorkers ? asIncoming(init, cf) : init)
}

export function toResponse(reply: Reply): Response {
  const { status, statusText, fields, body } = reply
  if (!allowsBody(status) || status > 599) discard(body)
  if (status > 599)
    return toResponse(problemReply({ status: 502, code: 'status', detail: `The origin answered ${status}.` }))
  const init = { status, statusText, headers: headersOf(fields), ...(isWorkers && workersInit(reply)) }
  return new Response(allowsBody(status) ? toWebBody(body) : null, init)
}

/** The Response that goes to the client, whose body nothing here will read in another way. */
export function toClient(reply: Reply, client: Cancellation): Response {
  const response = toResponse(reply)
  return isWorkers && isStream(reply.body) ? framed(response, reply, client) : response
}

export function noResponse(): ForeshoreError {
  return new ForeshoreError('handler-failed', 'The handler did not return a Response')
}

export function replyOf(response: Response): Reply {
  if (typeof response?.status !== 'number' || response.type === 'error') {
    throw noResponse()
  }
  if (response.bodyUsed) throw new ForeshoreError('body-consumed', 'The body of the Response has already been read')
  const { status, statusText, headers, body } = response
  const reply = { status, statusText, fields: endToEndFields(fieldsOf(headers)), body: body && fromWebStream(body) }
  return isWorkers && status === 101 ? { ...reply, tunnel: tunnelOf(response) } : reply
}

/** Like `replyOf`, and the fields describe the bytes even where `fetch` has decoded them and kept the old label. */
export async function fromResponse(response: Response, decodedTag = weakened): Promise<Reply> {
  const reply = replyOf(response)
  const { status, statusText, fields, body } = reply
  const codings = listMembers(getField(fields, 'content-encoding')?.toLowerCase())
  if (codings.length === 0) return reply

  // Only a Response that `fetch` made has a URL. For any other, the first bytes tell.
  const isKnown = response.url !== '' && codings.every((coding) => ALWAYS_DECODED.has(coding))
  const isEncoded = isKnown || status === 206 ? undefined : SIGNS.get(codings.at(-1) as string)
  const peeked = isEncoded && body ? await peek(body, isEncoded) : { body, matches: !isKnown }
  return { status, statusText, fields: peeked.matches ? fields : decodedFields(fields, decodedTag), body: peeked.body }
}

/** A Worker's `fetch` decodes only gzip and brotli, and can be told not to. Gzip shows which it did. */
const ALWAYS_DECODED = new Set(isWorkers ? ['br'] : ['gzip', 'x-gzip', 'deflate', 'br'])
const LONGEST_SIGNATURE = 4

type Sign = (start: Uint8Array) => boolean

const signed =
  (...signature: number[]): Sign =>
  (start) =>
    signature.every((byte, i) => start[i] === byte)
const SIGNS = new Map<string, Sign | undefined>([
  ['gzip', signed(0x1f, 0x8b)],
  ['zstd', signed(0x28, 0xb5, 0x2f, 0xfd)],
  // A Worker may put this label on plain bytes, for the runtime to encode. Brotli has no signature.
  ['br', isWorkers ? (start) => !looksPlain(start) : undefined],
])

async function peek(body: Body, isEncoded: Sign): Promise<{ body: Body; matches: boolean }> {
  const read = await readUpTo(body, LONGEST_SIGNATURE)
  const start = isStream(read) ? ((await read.read()) as Uint8Array) : read
  const matches = start.length === 0 || isEncoded(start)
  return { body: isStream(read) ? prepend(start, read) : read, matches }
}

function decodedFields(fields: Fields, decodedTag: (etag: string) => string): Fields {
  const etag = getField(fields, 'etag')
  const kept = withoutFields(fields, 'content-encoding', 'content-length', 'content-digest', 'repr-digest', 'etag')
  return etag === undefined ? kept : [...kept, 'etag', decodedTag(etag)]
}

/** What some runtimes give a fetch handler as its third argument. */
interface ExecutionContext {
  waitUntil(work: Promise<unknown>): void
}

export function waitUntilOf(context: unknown): ((work: Promise<unknown>) => void) | undefined {
  const candidate = context as Partial<ExecutionContext> | undefined
  return typeof candidate?.waitUntil === 'function' ? (work) => candidate.waitUntil?.(work) : isolate.waitUntil
}
