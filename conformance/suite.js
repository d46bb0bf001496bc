// Runs http-cache-tests against one target. The suite keeps its state in modules, so each run has a process of its own.

import { once } from 'node:events'
import { Agent, createServer } from 'node:http'
import { getResults, runTests } from 'http-cache-tests/client/runner.mjs'
import handleConfig from 'http-cache-tests/server/handle-config.mjs'
import handleState from 'http-cache-tests/server/handle-state.mjs'
import handleTest from 'http-cache-tests/server/handle-test.mjs'
import standardSuites from 'http-cache-tests/tests/index.mjs'
import surrogateSuite from 'http-cache-tests/tests/surrogate-control.mjs'
import fetch from 'node-fetch'
import { TARGETS } from './targets.js'

const DEADLINE = 90_000

/** Two tests send bodies that their heads do not bound. No other test must meet those bytes on its connection. */
function closeIfMisframed(response) {
  const end = response.end.bind(response)
  response.end = (body = '') => {
    const isLong = Number(response.getHeader('content-length')) < Buffer.byteLength(body)
    if (isLong || response.hasHeader('transfer-encoding')) response.shouldKeepAlive = false
    return end(body)
  }
}

/** The suite's own server listens on every interface, so its handlers are mounted here instead. */
async function startOrigin() {
  const handlers = { config: handleConfig, test: handleTest, state: handleState }
  const server = createServer((request, response) => {
    const [, name, ...segments] = new URL(request.url, 'http://localhost').pathname.split('/')
    closeIfMisframed(response)
    if (Object.hasOwn(handlers, name)) handlers[name](segments, request, response)
    else response.writeHead(404).end()
  })
  // Node's five seconds are close to the suite's pauses, and a gateway could send on a connection as it closes.
  server.keepAliveTimeout = DEADLINE
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server
}

const suites = [...standardSuites, surrogateSuite]
// A server may close an idle connection just as a request is sent on it.
const agent = new Agent({ keepAlive: false })
const origin = await startOrigin()
const gateway = await TARGETS.find(({ name }) => name === process.argv[2]).start(
  `http://127.0.0.1:${origin.address().port}`,
)
const timer = setTimeout(gateway.stop, DEADLINE)
try {
  await runTests(suites, (url, init) => fetch(url, { ...init, agent }), false, gateway.url)
} finally {
  clearTimeout(timer)
  await gateway.stop()
  origin.close()
  origin.closeAllConnections()
}

const results = getResults()
const tests = suites.flatMap((suite) => suite.tests).filter(({ id }) => id in results)
process.send(
  tests.map(({ id, kind = 'required' }) => ({
    id,
    kind,
    failure: results[id] === true ? undefined : results[id].join(': '),
  })),
)
