// A gateway whose one route is limited, as a process of its own.

import { createGateway, createLimiter } from 'foreshore'
import { local, serve } from 'foreshore/node'
import { redis } from 'foreshore/redis'

const { url, dataDir, ...rule } = JSON.parse(process.argv[2])
const backend = url ? redis({ url }) : local({ dataDir })
const limiters = Object.fromEntries(
  ['fixed-window', 'gcra'].map((algorithm) => [
    `/${algorithm}`,
    createLimiter({ backend, name: 'site', algorithm, ...rule }),
  ]),
)
const limited = async (c, next) => ((await limiters[c.req.path].take('everyone')).allowed ? next() : c.text('', 429))
const gateway = createGateway({
  backend,
  routes: [{ path: '/*', policies: [limited], upstream: (c) => c.text('ok'), cache: { ttl: '1m' } }],
})
process.send((await serve(gateway, { port: 0 })).url)
process.on('disconnect', () => process.exit())
