import type { Duplex } from 'node:stream'
import type { Dispatcher, Pool } from 'undici'
import type { Call } from '../../cache/upstream.ts'
import { endToEndFields, filterFields, getField, trimSpace } from '../../http/fields.ts'
import type { HttpRequest, Reply } from '../../http/message.ts'
import { allowsBody } from '../../http/status.ts'
import { incompleteBody, isStream, iterate } from '../../support/bytes.ts'
import { clientGone, ForeshoreError, hasCode, originUnreachable, systemCode } from '../../support/errors.ts'
import { Pipe, type PipeSource } from '../../support/pipe.ts'
import { KB, MINUTE, SECOND } from '../../support/units.ts'
import type { Transport } from './transport.ts'

const POOL_OPTIONS = {
  connectTimeout: 10 * SECOND,
  // The cache has its own deadline for the head.
  headersTimeout: 0,
  // The longest silence in a body that passes through, such as an event stream.
  bodyTimeout: 5 * MINUTE,
  maxHeaderSize: 64 * KB,
}

/** undici writes these itself, or refuses them. */
function isSentAsGiven(name: string): boolean {
  return name !== 'host' && name !== 'expect' && name !== 'upgrade'
}

/** Unlike `fetch`, a dispatcher leaves encoded bytes, repeated fields and interim replies as they are. */
export function connect(origin: string): Transport {
  let pool: Pool | undefined
  const loading = import('undici').then(({ Pool }) => {
    pool = new Pool(origin, POOL_OPTIONS)
    return pool
  })
  return {
    send: (request, call) => (pool ? send(pool, request, call) : loading.then((ready) => send(ready, request, call))),
    close: async () => (await loading).destroy(),
  }
}

function send(pool: Pool, { method, target, fields, body }: HttpRequest, call: Call): Promise<Reply> {
  return new Promise((resolve, reject) => {
    const options = {
      method,
      path: target,
      headers: filterFields(fields, isSentAsGiven),
      body: isStream(body) ? iterate(body) : body,
      upgrade: getField(fields, 'upgrade'),
    }
    pool.dispatch(options as Dispatcher.DispatchOptions, new Receiver(method, call, resolve, reject))
  })
}

/** Implements undici's lower-level callbacks, the ones that give fields in their order and case. */
class Receiver implements PipeSource {
  readonly #method: string
  readonly #call: Call
  readonly #resolve: (reply: Reply) => void
  readonly #reject: (error: unknown) => void
  #abort: ((error: Error) => void) | undefined
  #resume: (() => void) | undefined
  #pipe: Pipe | undefined
  #isOver = false

  constructor(method: string, call: Call, resolve: (reply: Reply) => void, reject: (error: unknown) => void) {
    this.#method = method
    this.#call = call
    this.#resolve = resolve
    this.#reject = reject
  }

  onConnect(abort: (error: Error) => void): void {
    this.#abort = abort
    this.#call.cancellation.onCancel(() => this.abort())
  }

  onHeaders(status: number, raw: Buffer[], resume: () => void, reason: string): boolean {
    const fields = endToEndFields(decode(raw))
    if (status < 200) {
      if (status === 102 || status === 103) this.#call.onInterim?.(status, fields)
      return true
    }
    const statusText = /^[ -~]+$/.test(reason) ? reason : undefined
    if (this.#method === 'HEAD' || !allowsBody(status)) {
      this.#resolve({ status, statusText, fields, body: null })
      return true
    }
    const pipe = new Pipe(this)
    this.#pipe = pipe
    this.#resume = resume
    // By then the rest of this packet is parsed, and a small body can go on in one piece.
    queueMicrotask(() => this.#resolve({ status, statusText, fields, body: pipe.asBody() }))
    return true
  }

  onData(chunk: Buffer): boolean {
    return this.#pipe?.push(chunk) ?? true
  }

  onComplete(): void {
    this.#isOver = true
    this.#pipe?.end()
  }

  onUpgrade(status: number, raw: Buffer[], socket: Duplex): void {
    this.#isOver = true
    // Until the adapter takes the socket over, a failure of it must not be an uncaught one.
    socket.on('error', () => socket.destroy())
    this.#resolve({ status, fields: endToEndFields(decode(raw)), body: null, tunnel: socket })
  }

  onError(error: Error): void {
    this.#isOver = true
    if (this.#pipe)
      this.#pipe.fail(hasCode(error, 'client-gone') ? error : incompleteBody('the origin broke off', error))
    else this.#reject(failureOf(error))
  }

  resume(): void {
    // Afterwards the parser may be at work on another reply.
    if (!this.#isOver) this.#resume?.()
  }

  abort(): void {
    if (!this.#isOver) this.#abort?.(clientGone())
  }
}

function decode(raw: Buffer[]): string[] {
  return raw.map((bytes) => trimSpace(bytes.toString('latin1')))
}

function failureOf(error: Error): ForeshoreError {
  if (error instanceof ForeshoreError) return error
  if (systemCode(error) !== 'UND_ERR_CONNECT_TIMEOUT') return originUnreachable(error)
  return new ForeshoreError('origin-timeout', 'The origin did not accept a connection in time', { cause: error })
}
