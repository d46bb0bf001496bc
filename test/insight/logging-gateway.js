// Serves far more than a pipe holds lines for, says so, and closes.

import { spawnSync } from 'node:child_process'
import { createGateway } from '../../dist/index.js'

const gateway = createGateway({
  accessLog: true,
  routes: [{ path: '/*', upstream: (c) => c.text('hi'), cache: { ttl: 60 } }],
  onError: ({ message }) => console.error(message),
})
// A child that inherits the pipe makes it block, as the replacement of a worker does.
if (!globalThis.Deno) spawnSync('true', { stdio: 'inherit' })
for (let count = 0; count < 300; count++) {
  await (await gateway.fetch(new Request(`http://shop.test/${'a'.repeat(2000)}`))).text()
}
// Long enough for the pipe to fill. A write that blocked would keep this timer from firing.
await new Promise((resolve) => setTimeout(resolve, 50))
console.error('served')
await gateway.close()
