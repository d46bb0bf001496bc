import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { Miniflare } from 'miniflare'
import { bundle } from './bundle.js'

export const COORDINATOR = { FORESHORE: { className: 'ForeshoreCoordinator', useSQLite: true } }

export const workerIn = (path) => `export * from './${path}'; export { default } from './${path}'`

/** A Worker's source, bundled with the built package as Wrangler would, but with no Node modules to fall back on. */
export const bundleWorker = (contents, options) => bundle(contents, { external: ['cloudflare:workers'], ...options })

/**
 * Runs workerd. Each of `workers` has its `source`, and any more of Miniflare's options. Their `urls` lead straight to
 * them, past the Worker that Miniflare puts in front, which changes codings.
 */
export async function startWorkerd(workers, shared) {
  const settings = async ([name, { source, ...more }]) => ({
    name,
    modules: [{ type: 'ESModule', path: `${name}.js`, contents: await bundleWorker(source) }],
    compatibilityDate: '2026-04-01',
    compatibilityFlags: ['enable_request_signal'],
    unsafeDirectSockets: [{ host: '127.0.0.1', port: 0 }],
    ...more,
  })
  const printed = []
  const miniflare = new Miniflare({
    host: '127.0.0.1',
    cf: false,
    handleRuntimeStdio: (...streams) => streams.map((each) => each.on('data', (text) => printed.push(`${text}`))),
    workers: await Promise.all(Object.entries(workers).map(settings)),
    ...shared,
  })
  const [urls, fronts] = [{}, []]
  const stop = async () => {
    for (const front of fronts) front.close()
    await miniflare.dispose()
  }
  try {
    for (const name of Object.keys(workers)) {
      fronts.push(await startFront(Number((await miniflare.unsafeGetDirectURL(name)).port)))
      urls[name] = `http://127.0.0.1:${fronts.at(-1).address().port}`
    }
  } catch (error) {
    await stop().catch(() => {})
    throw new Error(`${error.message}\n${printed.join('')}`)
  }
  return { miniflare, urls, stop, printed: () => printed.join('') }
}

/** workerd notices that a client has left only by a reset, so a close is passed on as one. */
async function startFront(port) {
  const server = createServer({ noDelay: true }, (client) => {
    const worker = connect({ host: '127.0.0.1', port, noDelay: true })
    // Node never closes a socket that is reset while it is shutting down.
    const leave = () => (worker.readyState === 'open' ? worker.resetAndDestroy() : worker.destroy())
    client.on('end', leave).on('error', leave).pipe(worker, { end: false })
    worker.on('error', () => client.destroy()).pipe(client)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return server
}
