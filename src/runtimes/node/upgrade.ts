import { type IncomingMessage, type Server, ServerResponse } from 'node:http'
import { withoutFields } from '../../http/fields.ts'
import { asksForWebSocket } from '../../http/message.ts'
import type { Connection } from './connection.ts'
import { rawFields } from './write-reply.ts'

/** Takes a request that offers another protocol. Node has let go of its socket, and `rest` came after its head. */
export function upgrade(
  server: Server,
  connection: Connection | undefined,
  incoming: IncomingMessage,
  rest: Buffer,
): void {
  const { socket, method = '', url, httpVersion, rawHeaders, headers } = incoming
  if (!connection?.isIdle) {
    socket.destroy()
    return
  }
  socket.unshift(rest)
  const hasBody = headers['transfer-encoding'] !== undefined || Number(headers['content-length'] ?? 0) > 0
  if (httpVersion === '1.1' && !hasBody && asksForWebSocket(method, headers.upgrade)) {
    connection.accept(incoming, responseFor(incoming, connection), true)
    return
  }
  // Any other offer, such as h2c, is declined by reading the request again without it. A tunnel for one would let a
  // client send the origin requests that no route or policy sees.
  const fields = rawFields(withoutFields(rawHeaders, 'upgrade'))
  socket.unshift(Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${fields}`, 'latin1'))
  server.emit('connection', socket)
}

/** What Node would have set up for an ordinary request, since the answer to a handshake may be an ordinary reply. */
function responseFor(incoming: IncomingMessage, connection: Connection): ServerResponse {
  const { socket } = incoming
  const outgoing = new ServerResponse(incoming)
  outgoing.shouldKeepAlive = false
  outgoing.assignSocket(socket)
  outgoing.once('finish', () => socket.destroySoon())
  socket.on('drain', () => outgoing.emit('drain'))
  socket.on('error', () => socket.destroy())
  socket.on('timeout', () => connection.onSilence())
  socket.on('end', () => connection.isTunnel || socket.destroy())
  return outgoing
}
