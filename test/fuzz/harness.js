import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { inputFor } from './inputs.js'

/** What one input may take: so much, and so much more for each megabyte of it. */
export const CAPS = { ms: 200, msPerMb: 3000, mb: 128, mbPerMb: 64 }

const PARSERS = new URL('parsers/index.js', import.meta.url).href
const CHILD = fileURLToPath(new URL('child.js', import.meta.url))

/**
 * Fuzzes each parser with `count` mutations or for `secondsEach`, up to its first failure.
 *
 * A parser is `{ samples, limit, run, throws, regressions, slowness }`. `run` takes an input of up to `limit` bytes,
 * asserts what must hold, and gives `undefined` if the input was refused. `throws` is the one error code that it may
 * throw. A regression is an input, or the `[head, unit, tail]` of a long one. `slowness` multiplies the time that it
 * has for each megabyte.
 */
export async function fuzz({ module = PARSERS, names, caps = CAPS, ...rest }) {
  const { parsers } = await import(module)
  const plan = { module, caps, ...rest }
  const [tried, failures] = [{}, []]
  for (let left = names ?? Object.keys(parsers); left.length > 0; ) {
    const failure = await runChild({ ...plan, names: left }, tried)
    if (!failure) break
    failures.push({ ...failure, input: inputFor(parsers[failure.name], plan, failure.number) })
    left = left.slice(left.indexOf(failure.name) + 1)
  }
  return { tried, failures }
}

async function runChild(plan, tried) {
  const child = spawn(process.execPath, ['--expose-gc', CHILD, JSON.stringify(plan)], {
    stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
  })
  const ended = Promise.all([once(child, 'close'), text(child.stderr)])
  let last
  let verdict
  for await (const line of createInterface({ input: child.stdio[3] })) {
    const message = JSON.parse(line)
    if (message.kind) verdict ??= message
    else if (!verdict) {
      last = message
      tried[message.name] = message.number + 1
    }
  }
  const [[code, signal], stderr] = await ended
  if (code === 0) return undefined
  if (!last) throw new Error(`The fuzzer did not start: ${stderr}`)
  return { ...last, ...(verdict ?? { kind: 'crashed', detail: `${signal ?? code} ${stderr.slice(0, 1000)}` }) }
}

export function describeFailure({ name, number, kind, detail, input }) {
  const shown = input.length > 300 ? `${input.slice(0, 200)} ... ${input.slice(-100)}` : input
  return `${name}, input ${number} (${input.length} bytes), ${kind}: ${JSON.stringify(shown)}\n  ${detail}`
}
