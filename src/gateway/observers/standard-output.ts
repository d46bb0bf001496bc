import { systemClock } from '../../support/clock.ts'
import { nodeModule } from '../../support/node-module.ts'
import { KB } from '../../support/units.ts'
import { isWorkers } from '../../support/workers/isolate.ts'
import { LineQueue, MAX_LINE, type Outlet } from './line-queue.ts'

interface StandardOutput {
  /** Absent where there is only a console. */
  readonly queue?: LineQueue
  readonly isTerminal: boolean
  readonly hasColour: boolean
}

const STDOUT = 1

let shared: StandardOutput | undefined

/** One for the process, so that the lines of a gateway outlast it at a reload, and stay in order. */
export function standardOutput(): StandardOutput {
  shared ??= open()
  return shared
}

// `process.stdout` is not written to: it blocks on terminals and files, and joins waiting writes into long ones.
function open(): StandardOutput {
  const fs = isWorkers ? undefined : nodeModule('node:fs')
  if (!fs) return { isTerminal: false, hasColour: false }
  // On Node, the first use of `process.stdout` also makes a pipe non-blocking.
  const isTerminal = process.stdout.isTTY === true
  const isNode = !process.versions.bun && !process.versions.deno
  const kind = isNode && process.platform !== 'win32' ? fs.fstatSync(STDOUT) : undefined
  const isPipe = kind?.isFIFO() || kind?.isSocket()

  // Workers of a cluster share a pipe, so writes must be short, and one for each turn of the loop would fall behind.
  const toPipe: Outlet = { batchSize: MAX_LINE, write: (text) => fs.writeSync(STDOUT, text) }
  const fromThread: Outlet = {
    batchSize: 256 * KB,
    write: (text) =>
      new Promise((resolve, reject) =>
        fs.write(STDOUT, text, (error, taken) => (error ? reject(error) : resolve(taken))),
      ),
  }
  const queue = new LineQueue(isPipe ? toPipe : fromThread, systemClock)
  return { queue, isTerminal, hasColour: isTerminal && !process.env.NO_COLOR && process.env.TERM !== 'dumb' }
}
