import type { Gateway } from '../../gateway/create-gateway.ts'
import type { Listener } from '../listening.ts'
import { type ServeOptions, serveWith } from '../serve.ts'
import { listen } from './listener.ts'

export { type DenoKvOptions, denoKv } from '../../backend/deno-kv/index.ts'
export type { Listener, ServeOptions }

/**
 * Serves a gateway on `Deno.serve`, with WebSockets.
 *
 * @example
 * const server = await serve(gateway, { port: 8787 })
 * Deno.addSignalListener('SIGTERM', () => server.close().then(gateway.close))
 */
export function serve(gateway: Gateway, serveOptions: ServeOptions = {}): Promise<Listener> {
  return serveWith(listen, gateway, serveOptions)
}
