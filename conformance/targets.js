// What the suite runs against. A target has:
//
//   start(origin)   resolves with the `url` of a gateway with default settings in front of that URL, and `stop`
//   differences     the tests that fail because of its runtime, in groups like those of known-failures.js
//   needsQuiet      it runs after the others, as on a busy machine its misses outlast the suite's two-second lifetimes

import { FREE_PORTS, launchServer } from '../test/support/command.js'
import { BUN, DENO, NODE } from '../test/support/runtimes.js'

const commandOn = (runtime) => (origin) => launchServer(['serve', '--origin', origin, ...FREE_PORTS], { runtime })

const WORKER = `import { env } from 'cloudflare:workers'
import { createGateway } from 'foreshore'
import { cloudflare } from 'foreshore/cloudflare'
export { ForeshoreCoordinator } from 'foreshore/cloudflare'
export default createGateway({ backend: cloudflare(), routes: [{ path: '/*', upstream: env.ORIGIN }] })`

async function asWorker(origin) {
  const { COORDINATOR, startWorkerd } = await import('../test/support/workerd.js')
  const main = { source: WORKER, durableObjects: COORDINATOR, bindings: { ORIGIN: origin } }
  const { urls, stop } = await startWorkerd({ main })
  return { url: urls.main, stop }
}

const ON_WORKERD = [
  {
    reason: 'runtime',
    why: 'workerd answers 501 to a method that it does not know, before the Worker runs.',
    tests: ['invalidate-M-SEARCH', 'invalidate-M-SEARCH-cl', 'invalidate-M-SEARCH-failed'],
  },
  {
    reason: 'runtime',
    why: "workerd's fetch fails on a transfer coding that it does not know.",
    tests: ['headers-store-Transfer-Encoding'],
  },
]

export const TARGETS = [
  { name: 'Node', start: commandOn(NODE), differences: [] },
  { name: 'Bun', start: commandOn(BUN), differences: [] },
  { name: 'Deno', start: commandOn(DENO), differences: [] },
  { name: 'workerd', start: asWorker, differences: ON_WORKERD, needsQuiet: true },
]
