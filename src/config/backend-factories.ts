// A program makes its backend each time it is loaded, and hands it to caches of its own. The gateway keeps its first.

import { inspect } from 'node:util'
import type { Backend } from '../backend/ports.ts'

const FACTORIES = ['memory', 'local', 'redis', 'denoKv']

/** The call that made each backend. */
const calls = new WeakMap<Backend, string>()

/** For one load: changes Foreshore's exports so that the call which made `running` gives it again. */
export function reusing(running: Backend | undefined): (exported: Record<string, unknown>) => Record<string, unknown> {
  const counts = new Map<string, number>()
  const wrap = (name: string, make: (options: unknown) => Backend) => (options: unknown) => {
    const text = `${name} ${inspect(options, { depth: null, sorted: true, maxStringLength: null })}`
    counts.set(text, (counts.get(text) ?? 0) + 1)
    const call = `${counts.get(text)} ${text}`
    if (running && calls.get(running) === call) return running
    const backend = make(options)
    calls.set(backend, call)
    return backend
  }
  return (exported) =>
    Object.fromEntries(
      Object.entries(exported).map(([name, each]) => [
        name,
        FACTORIES.includes(name) ? wrap(name, each as (options: unknown) => Backend) : each,
      ]),
    )
}
