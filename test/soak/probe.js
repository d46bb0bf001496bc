// Loaded into each node before the command.

import { readdirSync, readFileSync } from 'node:fs'
import { getHeapSpaceStatistics } from 'node:v8'

process.on('unhandledRejection', (reason) => console.error('Unhandled rejection', reason))

function sample() {
  globalThis.gc()
  // V8 goes on compiling for minutes, and that is no leak.
  const spaces = getHeapSpaceStatistics().filter(({ space_name }) => !space_name.startsWith('code'))
  const heap = spaces.reduce((sum, { space_used_size }) => sum + space_used_size, 0)
  // Unlike the whole resident size, this leaves out the page cache behind LMDB's map.
  const resident = 1024 * Number(/RssAnon:\s+(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1])
  const files = readdirSync('/proc/self/fd').length
  console.log(`Sample ${JSON.stringify({ heap, resident, files })}`)
}

process.on('SIGUSR2', sample)
