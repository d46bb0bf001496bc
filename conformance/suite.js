// Runs http-cache-tests against one target. The suite keeps its state in modules, so each run has a thread of its own.

import { once } from 'node:events'
import { createServer } from 'node:http'
import { parentPort, workerData } from 'node:worker_threads'
import { getResults, runTests } from 'http-cache-tests/client/runner.mjs'
import handleConfig from 'http-cache-tests/server/handle-config.mjs'
import handleState from 'http-cache-tests/server/handle-state.mjs'
import handleTest from 'http-cache-tests/server/handle-test.mjs'
import standardSuites from 'http-cache-tests/tests/index.mjs'
import surrogateSuite from 'http-cache-tests/tests/surrogate-control.mjs'
import fetch from 'node-fetch'
import { TARGETS } from './targets.js'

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

const suites = [...standardSuites, surrogateSuite]
const origin = await startOrigin()
const gateway = await TARGETS.find(({ name }) => name === workerData).start(`http://127.0.0.1:${origin.address().port}`)
const timer = setTimeout(gateway.stop, DEADLINE)
try {
  await runTests(suites, fetch, false, gateway.url)
} finally {
  clearTimeout(timer)
  await gateway.stop()
  origin.close()
  origin.closeAllConnections()
}

const results = getResults()
const tests = suites.flatMap((suite) => suite.tests).filter(({ id }) => id in results)
parentPort.postMessage(
  tests.map(({ id, kind = 'required' }) => ({
    id,
    kind,
    failure: results[id] === true ? undefined : results[id].join(': '),
  })),
)
