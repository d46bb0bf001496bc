import { METHODS } from 'node:http'
import {
  createServer,
  type Http2Server,
  type OutgoingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2'
import type { TLSSocket } from 'node:tls'
import { failureReply } from '../../cache/replies/failure.ts'
import type { Client } from '../../gateway/inbound.ts'
import { normaliseHost, normaliseTarget } from '../../http/address.ts'
import {
  contentLength,
  endToEndFields,
  type Fields,
  fieldLines,
  filterFields,
  getField,
  withField,
} from '../../http/fields.ts'
import type { HttpRequest, Reply } from '../../http/message.ts'
import { type Problem, problemReply } from '../../http/problem.ts'
import { allowsBody } from '../../http/status.ts'
import { type ByteStream, discard, incompleteBody, isStream } from '../../support/bytes.ts'
import { Cancellation } from '../../support/cancellation.ts'
import { clientGone, ForeshoreError } from '../../support/errors.ts'
import { Pipe } from '../../support/pipe.ts'
import { KB } from '../../support/units.ts'
import type { Service } from '../listening.ts'
import { invalid, MAX_FIELDS, NOT_A_PROXY, TOO_MANY_FIELDS, TOO_SLOW } from '../refusals.ts'
import { peerOf } from './connection.ts'

const MAX_STREAMS = 128
/** A body is written in pieces of this size, so that a session never counts all of a large one as its own memory. */
const PIECE = 64 * KB

/** Serves HTTP/2 on the connections that it is given. */
export class Http2Sessions {
  readonly #server: Http2Server
  readonly #sessions = new Set<ServerHttp2Session>()

  constructor(service: Service, idleTimeout: number) {
    this.#server = createServer({
      settings: { maxConcurrentStreams: MAX_STREAMS, maxHeaderListSize: 32 * KB },
      maxHeaderListPairs: MAX_FIELDS + 64,
      maxSessionMemory: 32,
    })
    this.#server.on('sessionError', () => {})
    this.#server.on('session', (session) => {
      const peer = peerOf(session.socket)
      this.#sessions.add(session)
      session.once('close', () => this.#sessions.delete(session))
      // This lets the streams in progress finish, and they have timers of their own.
      session.setTimeout(idleTimeout, () => session.close())
      session.on(
        'stream',
        (stream: ServerHttp2Stream, _headers: unknown, _flags: number, raw: string[]) =>
          void answer(stream, raw, peer, service),
      )
      if (service.isDraining) session.close()
    })
  }

  accept(socket: TLSSocket): void {
    this.#server.emit('connection', socket)
  }

  /** Takes no more requests. Each connection closes when those in progress are over. */
  drain(): void {
    for (const session of this.#sessions) session.close()
  }
}

async function answer(
  stream: ServerHttp2Stream,
  raw: Fields,
  peer: string | undefined,
  service: Service,
): Promise<void> {
  const cancellation = new Cancellation()
  let isAnswered = false
  stream.on('error', () => {})
  stream.once('close', () => isAnswered || cancellation.cancel())
  const request = readRequest(stream, raw)
  const upload = 'code' in request ? null : (request.body as Pipe | null)
  const isHead = getField(raw, ':method') === 'HEAD'
  const onSilence = () => {
    if (upload?.starved && !stream.headersSent)
      void send(stream, problemReply(TOO_SLOW), { isHead, cancellation }).finally(() => stream.close())
    // The origin has its own deadlines.
    else if (stream.writableLength === 0 && !upload?.starved && !isAnswered) stream.setTimeout(service.stall)
    else stream.destroy(clientGone())
  }
  stream.setTimeout(service.stall)
  stream.on('timeout', onSilence)

  const client: Client = {
    cancellation,
    peer,
    httpVersion: '2',
    onInterim(status, fields) {
      if (!stream.closed && !stream.destroyed && !stream.headersSent)
        stream.additionalHeaders(headersOf(status, fields))
    },
  }
  try {
    await send(stream, 'code' in request ? problemReply(request) : await service.dispatch(request, client), {
      isHead,
      cancellation,
    })
    isAnswered = true
  } catch (error) {
    if (!cancellation.cancelled) service.report(error)
    if (!stream.headersSent) await send(stream, failureReply(error), { isHead, cancellation })
    // A reset, so that the client does not take part of a body for the whole.
    else stream.destroy(error as Error)
    cancellation.cancel()
  } finally {
    upload?.cancel()
  }
}

function readRequest(stream: ServerHttp2Stream, raw: Fields): HttpRequest | Problem {
  const method = getField(raw, ':method') ?? ''
  if (method === 'CONNECT') return NOT_A_PROXY
  // Those that HTTP/1.1 takes. An origin may read `delete` as DELETE, which a route's `methods` would not.
  if (!METHODS.includes(method)) return invalid('The method is not known.')
  const sent = filterFields(raw, (name) => !name.startsWith(':'))
  if (sent.length > 2 * MAX_FIELDS) return TOO_MANY_FIELDS
  const host = normaliseHost(getField(raw, ':authority') ?? getField(sent, 'host') ?? '', 'https')
  if (host === undefined) return invalid('A request needs a valid :authority.')
  const target = normaliseTarget(getField(raw, ':path') ?? '')
  if (target === undefined)
    return invalid('The request target is not a path, or has a character that a URL cannot have.')

  // RFC 9113 §8.2.3: cookies may come in several fields, and go on as one.
  const cookie = getField(sent, 'cookie')
  const fields = withField(cookie === undefined ? sent : withField(sent, 'cookie', cookie), 'host', host)
  const hasBody = !stream.endAfterHeaders && contentLength(fields) !== 0
  return { scheme: 'https', host, target, method, fields, body: hasBody ? uploadOf(stream, fields) : null }
}

function uploadOf(stream: ServerHttp2Stream, fields: Fields): Pipe {
  let isWanted = false
  const pipe = new Pipe({
    resume() {
      if (!isWanted) {
        isWanted = true
        const isAsked = getField(fields, 'expect')?.toLowerCase() === '100-continue'
        if (isAsked && !stream.closed && !stream.destroyed && !stream.headersSent)
          stream.additionalHeaders({ ':status': 100 })
        stream.on('data', (chunk: Buffer) => pipe.push(chunk) || stream.pause())
      }
      stream.resume()
    },
    abort: () => stream.resume(),
  })
  // A stream that is reset ends too, and what came of its body is not the whole.
  stream.on('end', () => (stream.aborted || stream.destroyed ? pipe.fail(clientGone()) : pipe.end()))
  stream.once('close', () => pipe.fail(clientGone()))
  return pipe
}

function headersOf(status: number, fields: Fields): OutgoingHttpHeaders {
  const headers: Record<string, string | string[] | number> = Object.assign(Object.create(null), { ':status': status })
  for (const [given, value] of fieldLines(endToEndFields(fields))) {
    const name = given.toLowerCase()
    const before = headers[name]
    if (name === 'set-cookie') headers[name] = [...((before as string[] | undefined) ?? []), value]
    // Node refuses to repeat some fields, and has no use for this one.
    else if (name !== 'http2-settings')
      headers[name] = before === undefined || before === value ? value : `${before}, ${value}`
  }
  return headers
}

async function send(
  stream: ServerHttp2Stream,
  reply: Reply,
  { isHead, cancellation }: { isHead: boolean; cancellation: Cancellation },
): Promise<void> {
  const { status, fields, body } = reply
  if (status > 599) {
    discard(body)
    throw new ForeshoreError('origin-unreachable', `The origin gave the status ${status}, which HTTP/2 cannot carry`)
  }
  const isEmpty = isHead || body === null || !allowsBody(status)
  const isOver = stream.closed || stream.destroyed || stream.headersSent
  if (isEmpty || isOver) discard(body)
  if (isOver) return
  cancellation.onCancel(() => discard(body))
  stream.respond(headersOf(status, fields), { endStream: isEmpty })
  if (isEmpty) return
  if (!isStream(body) && body.length <= PIECE) return void stream.end(body)

  let wake = () => {}
  cancellation.onCancel(() => wake())
  stream.on('drain', () => wake())
  let length = 0
  for await (const piece of piecesOf(body)) {
    if (cancellation.cancelled) return
    length += piece.length
    if (stream.write(piece)) continue
    await new Promise<void>((resolve) => {
      wake = resolve
    })
  }
  if (length !== (contentLength(fields) ?? length)) throw incompleteBody('it is not of its declared length')
  if (!cancellation.cancelled) stream.end()
}

async function* piecesOf(body: Uint8Array | ByteStream): AsyncGenerator<Uint8Array> {
  for (
    let chunk = isStream(body) ? await body.read() : body;
    chunk;
    chunk = isStream(body) ? await body.read() : undefined
  ) {
    for (let start = 0; start < chunk.length; start += PIECE) yield chunk.subarray(start, start + PIECE)
  }
}
