// What the manual's examples leave to the reader. Any other name that they do not import or define is an error.

declare const app: import('hono').Hono<{ Variables: { identity: string } }>
declare const backend: ReturnType<typeof import('foreshore').memory>
declare const cache: ReturnType<typeof import('foreshore').createCache>
declare const gateway: ReturnType<typeof import('foreshore').createGateway>
declare const routes: Parameters<typeof import('foreshore').createGateway>[0]['routes']
declare const onEvent: (event: import('foreshore').GatewayEvent) => void
declare const tracer: import('@opentelemetry/api').Tracer
declare const address: string
declare const secret: string
declare const url: string
declare const user: { id: string }
declare const authenticate: import('express').Handler
declare const showProduct: import('express').Handler

type AppRequest = import('node:http').IncomingMessage & { account?: { id: string } }

declare function myStore(): import('foreshore/testing').Store
declare function queryTopTen(): Promise<string[]>
declare function sendInvoices(fence: { fencingToken: number; signal: AbortSignal }): Promise<void>
declare function test(name: string, run: () => Promise<void>): void
declare function userIdOfSession(c: import('hono').Context): Promise<string>

// Express ships no types.
declare module 'express' {
  import type { IncomingMessage, ServerResponse } from 'node:http'

  export type Handler = (req: IncomingMessage, res: ServerResponse, next: (error?: unknown) => void) => void
  type Mount = (pathOrHandler: string | Handler, ...handlers: Handler[]) => void
  export default function express(): { use: Mount; get: Mount }
}
