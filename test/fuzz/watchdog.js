// A thread beside the parser, which ends the process when one input takes too much. It goes by processor time, so that
// a busy machine fails nothing, and by resident memory, since a limit on the heap would leave out buffers.

import { writeSync } from 'node:fs'
import { parentPort, workerData } from 'node:worker_threads'

const MB = 1 << 20
const POLL = 20
/** For a parser that waits and uses no processor. */
const LONGEST_WAIT = 120_000

const { progress, caps } = workerData
const cpuTime = () => (process.cpuUsage().user + process.cpuUsage().system) / 1000

function stop(kind, detail) {
  writeSync(3, `${JSON.stringify({ kind, detail })}\n`)
  process.kill(process.pid, 'SIGKILL')
}

let current
setInterval(() => {
  const [serial, size] = [Atomics.load(progress, 0), Atomics.load(progress, 1) / MB]
  const resident = process.memoryUsage.rss() / MB
  if (serial !== current?.serial) current = { serial, cpu: cpuTime(), at: performance.now(), resident }
  const time = Math.round(caps.ms + caps.msPerMb * size * Atomics.load(progress, 2))
  const memory = Math.round(caps.mb + caps.mbPerMb * size)
  if (resident - current.resident > memory) stop('memory', `It took more than ${memory} MB`)
  if (cpuTime() - current.cpu > time) stop('time', `It took more than ${time} ms of processor time`)
  if (performance.now() - current.at > LONGEST_WAIT) stop('time', 'It never finished')
}, POLL)
parentPort.postMessage('watching')
