import { controller } from '../../scenarios/rigged.js'

const { Bun, Deno } = globalThis

/** Serves a `controller` for `start`, and says where. */
export function serveControls(start) {
  const [fetch, address] = [controller(start), { hostname: '127.0.0.1', port: 0 }]
  const port = Bun
    ? Bun.serve({ ...address, idleTimeout: 0, fetch }).port
    : Deno.serve({ ...address, onListen() {} }, fetch).addr.port
  console.log(`Controls on http://127.0.0.1:${port}`)
}
