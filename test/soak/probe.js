// Loaded into each node before the command.

import { readdirSync, readFileSync } from 'node:fs'

process.on('unhandledRejection', (reason) => console.error('Unhandled rejection', reason))

function sample() {
  globalThis.gc()
  // Unlike the whole resident size, this leaves out the page cache behind LMDB's map.
  const resident = 1024 * Number(/RssAnon:\s+(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1])
  const files = readdirSync('/proc/self/fd').length
  console.log(`Sample ${JSON.stringify({ heap: process.memoryUsage().heapUsed, resident, files })}`)
}

process.on('SIGUSR2', sample)
