import { setFlagsFromString } from 'node:v8'
import { adminApi } from '../admin/api.ts'
import type { Site } from '../admin/warm.ts'
import { createGateway, type Internals, internalsOf } from '../gateway/create-gateway.ts'
import { addressOf } from '../http/address.ts'
import { fetchDispatch } from '../runtimes/node/fetch-dispatch.ts'
import { type Listener, listen } from '../runtimes/node/listener.ts'
import { Cancellation } from '../support/cancellation.ts'
import { ForeshoreError, hasCode, systemCode } from '../support/errors.ts'
import { MB } from '../support/units.ts'
import { errorLog } from './error-log.ts'
import type { Settings } from './settings.ts'

/** What is served: one origin. */
export interface Service {
  readonly origin: string
  readonly originTimeout?: string | undefined
  readonly trustedProxies?: readonly string[] | undefined
}

/** A gateway and its admin API, in this process or in several. */
export interface Instance {
  readonly url: string
  readonly adminPort: number
  /** Drains, and then lets go of everything. */
  stop(): Promise<void>
}

export async function startInstance(
  settings: Settings,
  service: Service,
  token: string | undefined,
): Promise<Instance> {
  const { origin, originTimeout, trustedProxies } = service
  fitHeapTo(settings.memorySize)
  const backend = await settings.openBackend()
  const routes = [{ path: '/*', upstream: origin, cache: { originTimeout } }]
  const gateway = createGateway({ routes, backend, trustedProxies, onError: errorLog() })
  const { dispatch, report } = internalsOf(gateway) as Internals
  const { view } = backend.coordinator.purgeLog
  const steps: (() => Promise<void>)[] = []
  const stopping = new Cancellation()
  const stop = async () => {
    stopping.cancel()
    for (const step of steps) await step()
    await gateway.close()
  }

  try {
    await view?.settled()
    const server = await naming(
      '--port',
      listen(dispatch, { host: settings.host ?? '127.0.0.1', port: settings.port, report }),
    )
    steps.push(server.close)
    const state = () => (stopping.cancelled ? 'draining' : view && view.state !== 'current' ? 'degraded' : 'ready')
    const site = { dispatch, locate: locator(server.url, service), seesHttps: trustedProxies !== undefined }
    const api = fetchDispatch(adminApi({ token, purge: gateway.purge, site, state, stopping, report }))
    const admin = await naming('--admin-port', listen(api, { host: '127.0.0.1', port: settings.adminPort, report }))
    steps.push(admin.close)
    return { url: server.url, adminPort: admin.port, stop }
  } catch (error) {
    await stop()
    throw error
  }
}

/** Finds the address that a client's request for a URL would have had. */
function locator(ownUrl: string, { origin }: Service): Site['locate'] {
  const own = addressOf(ownUrl.replace(/\/\/(0\.0\.0\.0|\[::\]):/, '//127.0.0.1:'))
  const behind = addressOf(origin)
  const basePath = behind?.target.replace(/\/$/, '') ?? ''
  return (url) => {
    const address = addressOf(url.startsWith('/') ? `http://${own?.host}${url}` : url)
    // An origin often writes its own address in its sitemap.
    if (own && address?.host === behind?.host && address?.target.startsWith(`${basePath}/`)) {
      return { ...own, target: address.target.slice(basePath.length) }
    }
    return address
  }
}

/** Keeps the process near the size of its cache, at the price of more frequent collections. */
function fitHeapTo(cacheSize: number): void {
  // By default V8 lets the heap grow to four times what is live, and a cache keeps a great deal live.
  setFlagsFromString('--heap-growing-percent=30')
  // Under load the young generation grows to 32 MB or more, which is out of proportion beside a small cache.
  if (cacheSize < 128 * MB) setFlagsFromString('--semi-space-growth-factor=1')
}

function naming(flag: string, listening: Promise<Listener>): Promise<Listener> {
  return listening.catch((error) => {
    if (!hasCode(error, 'listen-failed')) throw error
    const isPort = ['EADDRINUSE', 'EACCES'].includes(systemCode(error) ?? '')
    throw new ForeshoreError(error.code, `${error.message}, with ${isPort ? flag : '--host'}`, { cause: error.cause })
  })
}
