// The part of Bun's API that is used here. Its own types would clash with Node's.

import { ForeshoreError } from '../../support/errors.ts'
import type { Certificate } from '../listening.ts'
import type { Answer, SocketEvents } from '../native/server.ts'

export interface BunServer {
  readonly port: number
  requestIP(request: Request): { readonly address: string } | null
  timeout(request: Request, seconds: number): void
  upgrade(request: Request, options: { headers: Headers; data: SocketEvents }): boolean
  stop(closeConnections?: boolean): Promise<void>
}

interface BunSocket {
  readonly data: SocketEvents
  send(data: string | Uint8Array): number
  close(code?: number, reason?: string): void
  getBufferedAmount(): number
}

interface Bun {
  serve(options: {
    hostname: string
    port: number
    tls: Certificate | undefined
    http2: boolean
    reusePort: boolean
    development: boolean
    idleTimeout: number
    maxRequestBodySize: number
    fetch(request: Request, server: BunServer): Answer | Promise<Answer>
    websocket: {
      maxPayloadLength: number
      backpressureLimit: number
      closeOnBackpressureLimit: boolean
      open(socket: BunSocket): void
      message(socket: BunSocket, data: string | Uint8Array): void
      close(socket: BunSocket, code: number, reason: string): void
    }
  }): BunServer
}

export function bun(): Bun {
  const { Bun } = globalThis as { Bun?: Bun }
  if (Bun) return Bun
  const fix = 'run this with bun, or import serve from foreshore/node or foreshore/deno'
  throw new ForeshoreError('invalid-options', `serve from foreshore/bun needs Bun; ${fix}`)
}
