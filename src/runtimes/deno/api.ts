// The part of Deno's API that is used here. Its own types would clash with Node's.

import { ForeshoreError } from '../../support/errors.ts'

export interface ServeInfo {
  readonly remoteAddr: { readonly hostname?: string }
}

interface Deno {
  serve(
    options: {
      hostname: string
      port: number
      cert?: string
      key?: string
      tcpBacklog: number
      automaticCompression: boolean
      onListen(): void
      onError(): Response
    },
    handler: (request: Request, info: ServeInfo) => Response | Promise<Response>,
  ): { readonly addr: { readonly port: number }; shutdown(): Promise<void> }
  upgradeWebSocket(request: Request): { socket: WebSocket; response: Response }
}

export function deno(): Deno {
  const { Deno } = globalThis as { Deno?: Deno }
  if (Deno) return Deno
  const fix = 'run this with deno, or import serve from foreshore/node or foreshore/bun'
  throw new ForeshoreError('invalid-options', `serve from foreshore/deno needs Deno; ${fix}`)
}
