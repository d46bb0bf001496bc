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

interface DenoOutput {
  readonly noColor: boolean
  readonly stdout: { write(bytes: Uint8Array): Promise<number>; isTerminal(): boolean }
}

interface NodeOutput {
  readonly _handle?: { setBlocking?(isBlocking: boolean): unknown }
}

const STDOUT = 1
const LARGE_BATCH = 256 * KB

let shared: StandardOutput | undefined

/** One for the process, so that the lines of a gateway outlast it at a reload, and stay in order. */
export function standardOutput(): StandardOutput {
  shared ??= open()
  return shared
}

// `process.stdout` is not written to: it blocks on terminals and files, and joins waiting writes into long ones.
function open(): StandardOutput {
  const { Deno: deno } = globalThis as { Deno?: DenoOutput }
  if (deno?.stdout) {
    // Its `fs.write` blocks.
    const write = (text: string) => deno.stdout.write(new TextEncoder().encode(text))
    return outputTo({ batchSize: LARGE_BATCH, write }, deno.stdout.isTerminal(), deno.noColor)
  }
  const fs = isWorkers ? undefined : nodeModule('node:fs')
  if (!fs) return { isTerminal: false, hasColour: false }
  // The first use of `process.stdout` also makes a pipe non-blocking.
  const isTerminal = process.stdout.isTTY === true
  const kind = process.platform === 'win32' ? undefined : fs.fstatSync(STDOUT)
  // Workers of a cluster share a pipe, so writes must be short, and one for each turn of the loop would fall behind.
  const toPipe: Outlet = {
    batchSize: MAX_LINE,
    write(text) {
      // All who share a pipe share its mode, and any of them that starts a child or exits may make it block again.
      ;(process.stdout as NodeOutput)._handle?.setBlocking?.(false)
      return fs.writeSync(STDOUT, text)
    },
  }
  const fromThread: Outlet = {
    batchSize: LARGE_BATCH,
    write: (text) =>
      new Promise((resolve, reject) =>
        fs.write(STDOUT, text, (error, taken) => (error ? reject(error) : resolve(taken))),
      ),
  }
  const isPlain = !!process.env.NO_COLOR || process.env.TERM === 'dumb'
  return outputTo(kind?.isFIFO() || kind?.isSocket() ? toPipe : fromThread, isTerminal, isPlain)
}

function outputTo(outlet: Outlet, isTerminal: boolean, isPlain: boolean): StandardOutput {
  return { queue: new LineQueue(outlet, systemClock), isTerminal, hasColour: isTerminal && !isPlain }
}
