import { onTestFinished } from 'vitest'
import { plainFetch, read } from '../support/client.js'
import { startOrigin } from '../support/origin.js'
import { COORDINATOR, startWorkerd } from '../support/workerd.js'

export const PRELUDE = `import { env } from 'cloudflare:workers'
import { createCache, createGateway, createValues } from 'foreshore'
import { cloudflare, service, worker } from 'foreshore/cloudflare'
import { createLocks } from 'foreshore/locks'
import * as P from 'foreshore/policies'
export { ForeshoreCoordinator } from 'foreshore/cloudflare'
const upstream = env.ORIGIN
`

/**
 * An origin, and Workers in isolates of their own that share the first one's coordinator. Each is its source after
 * `PRELUDE`, or that as `source` among more options.
 */
export async function site(workers, shared) {
  const origin = await startOrigin()
  onTestFinished(origin.stop)
  const [first] = Object.keys(workers)
  const durableObjects = { FORESHORE: { ...COORDINATOR.FORESHORE, scriptName: first } }
  const settings = Object.entries(workers).map(([name, given]) => {
    const { source, bindings, ...more } = typeof given === 'string' ? { source: given } : given
    return [name, { source: PRELUDE + source, durableObjects, bindings: { ORIGIN: origin.url, ...bindings }, ...more }]
  })
  const workerd = await startWorkerd(Object.fromEntries(settings), shared)
  onTestFinished(workerd.stop)
  const clientOf = (url) => {
    const fetch = (path, init) => plainFetch(url, path, { ...init, headers: { host: 'shop.test', ...init?.headers } })
    const send = (path, init) => read(fetch(path, init))
    return { url, fetch, send, get: (path, headers) => send(path, { headers }) }
  }
  const clients = Object.entries(workerd.urls).map(([name, url]) => [name, clientOf(url)])
  return { ...workerd, origin, ...Object.fromEntries(clients) }
}

export const TOKEN = { FORESHORE_ADMIN_TOKEN: 'secret' }

export const admin = (client, method, path, body) =>
  client.send(`/_foreshore${path}`, { method, body: JSON.stringify(body), headers: { authorization: 'Bearer secret' } })
