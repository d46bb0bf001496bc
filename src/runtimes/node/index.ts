import * as v from 'valibot'
import { type Gateway, internalsOf } from '../../gateway/create-gateway.ts'
import { ForeshoreError } from '../../support/errors.ts'
import { check, options, port, text } from '../../support/schema.ts'
import { type Listener, listen } from './listener.ts'

export { type LocalOptions, local } from '../../backend/local/index.ts'
export type { Listener }

export interface ServeOptions {
  /** Default `127.0.0.1`. */
  host?: string
  /** Default 8787. With 0 the system picks one. */
  port?: number
}

const schema = options({ host: v.optional(text, '127.0.0.1'), port: v.optional(port, 8787) })

/**
 * Serves a gateway over HTTP/1.1, with WebSockets and interim replies.
 *
 * @example
 * const server = await serve(gateway, { port: 8787 })
 * process.once('SIGTERM', () => server.close().then(gateway.close))
 */
export async function serve(gateway: Gateway, serveOptions: ServeOptions = {}): Promise<Listener> {
  const internals = internalsOf(gateway)
  if (!internals) throw new ForeshoreError('invalid-options', 'serve needs a gateway that createGateway made')
  return listen(internals.dispatch, { ...check(schema, serveOptions, { root: 'serve' }), report: internals.report })
}
