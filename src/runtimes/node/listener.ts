import { once } from 'node:events'
import { createServer, type Server } from 'node:http'
import type { AddressInfo, Socket } from 'node:net'
import type { Dispatch } from '../../gateway/inbound.ts'
import { MAX_TARGET_LENGTH } from '../../http/address.ts'
import { type Problem, URI_TOO_LONG } from '../../http/problem.ts'
import { ForeshoreError, systemCode } from '../../support/errors.ts'
import { KB, SECOND } from '../../support/units.ts'
import { Connection, type Service, TOO_SLOW } from './connection.ts'
import { TOO_MANY_FIELDS } from './read-request.ts'
import { upgrade } from './upgrade.ts'

/** In milliseconds. */
export const TIMEOUTS = {
  /** For the whole head of a request. */
  head: 15 * SECOND,
  /** For each pause while a client sends a body or takes a reply. */
  stall: 30 * SECOND,
  /** Between requests. Longer than the 60 seconds after which common load balancers give up a connection. */
  keepAlive: 75 * SECOND,
  /** For exchanges to finish on closing. Shorter than the 30 seconds that Kubernetes allows before it kills. */
  drain: 25 * SECOND,
}
const DRAIN_POLL = 20

export interface ListenOptions {
  readonly host: string
  readonly port: number
  readonly report: (error: unknown) => void
  readonly timeouts?: typeof TIMEOUTS
}

export interface Listener {
  /** Where it listens, such as `http://127.0.0.1:8787`. */
  readonly url: string
  readonly port: number
  /** Takes no more connections, and resolves when the exchanges in progress are over or have had 25 seconds. */
  close(): Promise<void>
}

export async function listen(dispatch: Dispatch, options: ListenOptions): Promise<Listener> {
  const { host, report, timeouts = TIMEOUTS } = options
  const service: Service = { dispatch, report, stall: timeouts.stall, isDraining: false }
  const connections = new Map<Socket, Connection>()
  const server = createServer({
    maxHeaderSize: 32 * KB,
    headersTimeout: timeouts.head,
    connectionsCheckingInterval: Math.min(SECOND, timeouts.head),
    // An upload may take any time, so long as it keeps moving.
    requestTimeout: 0,
    keepAliveTimeout: timeouts.keepAlive,
    requireHostHeader: false,
  })
  // Node would otherwise drop the fields past its count without a word.
  server.maxHeadersCount = 0

  server.on('connection', (socket: Socket) => {
    if (connections.has(socket)) return
    connections.set(socket, new Connection(socket, service))
    socket.once('close', () => connections.delete(socket))
  })
  for (const event of ['request', 'checkContinue', 'checkExpectation']) {
    server.on(event, (incoming, outgoing) => connections.get(incoming.socket)?.accept(incoming, outgoing))
  }
  server.on('upgrade', (incoming, socket: Socket, rest) => upgrade(server, connections.get(socket), incoming, rest))
  server.on('connect', (_, socket: Socket) => {
    socket.on('error', () => socket.destroy())
    connections.get(socket)?.refuse({ status: 501, code: 'connect', detail: 'This is not a forward proxy.' })
  })
  server.on('clientError', (error, socket) => connections.get(socket as Socket)?.refuse(problemOf(error)))
  server.on('timeout', (socket: Socket) => connections.get(socket)?.onSilence())

  try {
    await once(server.listen({ host, port: options.port, backlog: 4096 }), 'listening')
  } catch (cause) {
    throw new ForeshoreError('listen-failed', listenFailure(options, systemCode(cause)), { cause })
  }
  server.on('error', (cause) => report(new ForeshoreError('listen-failed', 'A connection was not accepted', { cause })))

  const { port } = server.address() as AddressInfo
  let closing: Promise<void> | undefined
  return {
    url: `http://${host.includes(':') ? `[${host}]` : host}:${port}`,
    port,
    close() {
      service.isDraining = true
      closing ??= drain(server, connections, timeouts.drain)
      return closing
    },
  }
}

async function drain(server: Server, connections: Map<Socket, Connection>, timeout: number): Promise<void> {
  // Node takes a connection for idle as soon as its reply is queued, and would cut a large one short.
  server.closeIdleConnections = () => {}
  const closed = once(server.close(), 'close')
  const deadline = Date.now() + timeout
  const poll = setInterval(() => {
    for (const [socket, connection] of connections)
      if ((connection.isIdle && !connection.isReceiving) || Date.now() >= deadline) socket.destroy()
  }, DRAIN_POLL)
  await closed
  clearInterval(poll)
}

function problemOf(error: Error & { code?: string; reason?: string; rawPacket?: Buffer }): Problem {
  if (error.code === 'ERR_HTTP_REQUEST_TIMEOUT') return TOO_SLOW
  if (error.code !== 'HPE_HEADER_OVERFLOW') {
    return {
      status: 400,
      code: 'invalid-request',
      detail: `The request is malformed: ${error.reason ?? 'it broke off'}.`,
    }
  }
  const start = error.rawPacket?.toString('latin1', 0, MAX_TARGET_LENGTH) ?? ''
  return /^[A-Z]+ [^\n]*$/.test(start) ? URI_TOO_LONG : TOO_MANY_FIELDS
}

function listenFailure({ host, port }: ListenOptions, code: string | undefined): string {
  if (code === 'EADDRINUSE') return `Port ${port} on ${host} is in use; stop what is using it, or choose another port`
  if (code === 'EACCES') return `This user may not listen on port ${port}; choose a port above 1023`
  return `Cannot listen on ${host} (${code}); give an address of this machine, such as 127.0.0.1 or 0.0.0.0`
}
