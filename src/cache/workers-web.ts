// Where the Fetch API of Cloudflare Workers is not the standard one.

import { contentLength } from '../http/fields.ts'
import type { Reply, Tunnel } from '../http/message.ts'
import { discard } from '../support/bytes.ts'
import type { Cancellation } from '../support/cancellation.ts'

declare const FixedLengthStream: new (length: number) => TransformStream<Uint8Array, Uint8Array>

interface SocketTunnel extends Tunnel {
  readonly webSocket: WebSocket & { accept(): void }
}

/** Without `encodeBody`, bytes that are encoded already would be encoded again to match their label. */
export function workersInit({ status, tunnel }: Reply): object {
  return { encodeBody: 'manual', webSocket: status === 101 ? (tunnel as SocketTunnel).webSocket : undefined }
}

export function tunnelOf(response: Response): SocketTunnel {
  const { webSocket } = response as unknown as SocketTunnel
  return {
    webSocket,
    destroy() {
      try {
        webSocket.accept()
        webSocket.close()
      } catch {
        // It is in a client's hands, and the runtime ends it with that client.
      }
    },
  }
}

/** The runtime ignores Content-Length, and does not cancel the stream of a client that has left. */
export function framed(response: Response, { fields, body }: Reply, client: Cancellation): Response {
  client.onCancel(() => discard(body))
  const length = contentLength(fields)
  if (length === undefined || !response.body) return response
  const { readable, writable } = new FixedLengthStream(length)
  // A failure reaches the client as a body that is short of its length.
  response.body.pipeTo(writable).catch(() => {})
  return new Response(readable, response)
}

export function looksLikeText(start: Uint8Array): boolean {
  return !/[^\t\n\r -\uFFFC]/.test(new TextDecoder().decode(start.subarray(0, 64), { stream: true }))
}
