// What the suite runs against. A target has:
//
//   start(origin)   resolves with the `url` of a gateway with default settings in front of that URL, and `stop`
//   differences     the tests that fail because of its runtime, in groups like those of known-failures.js

import { FREE_PORTS, launchServer } from '../test/support/command.js'
import { BUN, DENO, NODE } from '../test/support/runtimes.js'

const commandOn = (runtime) => (origin) => launchServer(['serve', '--origin', origin, ...FREE_PORTS], { runtime })

export const TARGETS = [
  { name: 'Node', start: commandOn(NODE), differences: [] },
  { name: 'Bun', start: commandOn(BUN), differences: [] },
  { name: 'Deno', start: commandOn(DENO), differences: [] },
]
