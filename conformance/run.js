// Runs http-cache-tests against `foreshore serve` with default settings.
// It fails if a required or optimal test fails without being listed, and if a listed one passes.

import { once } from 'node:events'
import { createServer } from 'node:http'
import { getResults, runTests } from 'http-cache-tests/client/runner.mjs'
import handleConfig from 'http-cache-tests/server/handle-config.mjs'
import handleState from 'http-cache-tests/server/handle-state.mjs'
import handleTest from 'http-cache-tests/server/handle-test.mjs'
import standardSuites from 'http-cache-tests/tests/index.mjs'
import surrogateSuite from 'http-cache-tests/tests/surrogate-control.mjs'
import fetch from 'node-fetch'
import { FREE_PORTS, launchServer } from '../test/support/command.js'
import { KNOWN_FAILURES } from './known-failures.js'

const DEADLINE = 180_000

/** The suite's own server listens on every interface, so its handlers are mounted here instead. */
async function startOrigin() {
  const handlers = { config: handleConfig, test: handleTest, state: handleState }
  const server = createServer((request, response) => {
    const [, name, ...segments] = new URL(request.url, 'http://localhost').pathname.split('/')
    if (Object.hasOwn(handlers, name)) handlers[name](segments, request, response)
    else response.writeHead(404).end()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server
}

async function resultsOf(suites) {
  const origin = await startOrigin()
  const gateway = await launchServer(['serve', '--origin', `127.0.0.1:${origin.address().port}`, ...FREE_PORTS])
  const timer = setTimeout(gateway.stop, DEADLINE)
  try {
    await runTests(suites, fetch, false, gateway.url)
    return getResults()
  } finally {
    clearTimeout(timer)
    await gateway.stop()
    origin.close()
    origin.closeAllConnections()
  }
}

const suites = [...standardSuites, surrogateSuite]
const results = await resultsOf(suites)
const tests = suites.flatMap((suite) => suite.tests).filter(({ id }) => id in results)
const listed = new Map(KNOWN_FAILURES.flatMap((group) => group.tests.map((id) => [id, group])))
const passes = ({ id }) => results[id] === true
const ofKind = (wanted) => tests.filter(({ kind = 'required' }) => kind === wanted)
const judged = [...ofKind('required'), ...ofKind('optimal')]

for (const { reason, why, tests: ids } of KNOWN_FAILURES)
  console.log(`Listed (${reason}): ${ids.join(', ')}\n  ${why}\n`)
if (process.argv.includes('--verbose')) {
  for (const test of tests) if (!passes(test)) console.log(`${test.kind ?? 'required'} ${test.id}: ${results[test.id]}`)
}

const surprises = [
  ...judged.filter((test) => !passes(test) && !listed.has(test.id)).map(({ id }) => `${id}: ${results[id].join(': ')}`),
  ...[...listed.keys()]
    .filter((id) => !judged.some((test) => test.id === id && !passes(test)))
    .map((id) => `${id}: is listed, but is not a failing test`),
]
for (const surprise of surprises) console.log(`FAILED ${surprise}`)

for (const kind of ['required', 'optimal']) {
  const all = ofKind(kind)
  console.log(
    `${kind}: ${all.filter(passes).length} of ${all.length} pass, ${all.filter(({ id }) => listed.has(id)).length} listed`,
  )
}
console.log(`informational checks: yes to ${ofKind('check').filter(passes).length} of ${ofKind('check').length}`)
console.log(`${judged.filter(passes).length} passed, ${surprises.length} failed`)
process.exitCode = surprises.length > 0 || judged.length === 0 ? 1 : 0
