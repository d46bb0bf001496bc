import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { compareLoads } from './compare-loads.js'
import { startStoma } from './servers.js'

const SITE = 'https://shop.example.com'
const GUARDS = [{ cors: { origin: [SITE] } }, { rateLimit: { limit: 100_000_000, window: '1m' } }]
/** The source of middleware that does nothing. */
const IDLE = '(_, next) => next()'

/** A thousand URLs however many routes there are, so that only the routes differ. */
const AROUND_ROUTES = `
local count, n = 0, 0
function init(args) count = tonumber(args[1]) end
function request() n = (n + 1) % 1000; return wrk.format("GET", "/r" .. n % count .. "/1k?n=" .. n) end`

/** Resolves with the targets that were missed. */
export async function measurePolicies(rig, origin, settings) {
  let configs = 0
  async function foreshore(config, ...flags) {
    const file = join(rig.directory, `config-${configs++}.mjs`)
    writeFileSync(file, `export default ${JSON.stringify(config).replace(`"${IDLE}"`, IDLE)}`)
    return (await rig.serve('--config', file, ...flags)).url
  }
  const guarded = (policies, ...flags) =>
    foreshore({ policies, routes: [{ path: '/*', upstream: origin.url }] }, ...flags)

  const compare = (title, loads, comparisons) => compareLoads(rig, origin, { ...settings, title, loads, comparisons })

  const servers = {
    Stoma: await startStoma(rig, origin.url, SITE),
    'Foreshore, local()': await guarded(GUARDS),
    'Foreshore, memory()': await guarded(GUARDS, '--no-disk'),
    // Any other middleware in front takes the two off their short way.
    'Foreshore, memory(), inside Hono': await guarded([IDLE, ...GUARDS], '--no-disk'),
  }
  for (const [name, url] of Object.entries(servers)) {
    const { headers } = await fetch(`${url}/1k`, { headers: { origin: SITE } })
    if (headers.get('access-control-allow-origin') !== SITE || !headers.has('x-ratelimit-remaining'))
      throw new Error(`${name} ran no policies`)
  }
  const [, ...ours] = Object.keys(servers)
  const missed = await compare(
    '1 KB hits behind cors and rateLimit',
    Object.fromEntries(Object.entries(servers).map(([name, url]) => [name, [`${url}/1k`, '-H', `Origin: ${SITE}`]])),
    ours.map((name) => [name, 'Stoma', name.includes('Hono') ? undefined : 2]),
  )

  const loads = {}
  for (const count of [10, 1000]) {
    const upstream = { targets: [origin.url], rewrite: { '/:route/*': '/*' } }
    const url = await foreshore({ routes: Array.from({ length: count }, (_, n) => ({ path: `/r${n}/*`, upstream })) })
    loads[`${count} routes`] = [url, '-s', rig.script(AROUND_ROUTES), '--', String(count)]
  }
  return [
    ...missed,
    ...(await compare('1 KB hits spread over every route', loads, [['1000 routes', '10 routes', 0.8]])),
  ]
}
