import { interleave, printTable, rateCells, ratioOf } from './compare.js'
import { CONNECTIONS } from './rig.js'
import { startServers } from './servers.js'

const CACHES = ['Foreshore', 'Stoma', 'nginx', 'Varnish']

/** `targets` are the least ratios of Foreshore's rate to a peer's. */
const WORKLOADS = [
  {
    name: '1 KB hits',
    path: '/1k',
    size: 1024,
    isCached: true,
    bare: 'bare node:http',
    targets: { 'bare node:http': 0.85, Stoma: 3 },
  },
  {
    name: '100 KB hits',
    path: '/100k',
    size: 102_400,
    isCached: true,
    bare: 'bare node:http',
    targets: { 'bare node:http': 0.85, Stoma: 3 },
  },
  {
    name: '1 KB pass-through',
    path: '/pass',
    size: 1024,
    isCached: false,
    bare: 'bare undici proxy',
    targets: { 'bare undici proxy': 0.6 },
  },
]

/** Resolves with the targets that were missed. */
export async function measureSpeed(rig, origin, { rounds, seconds }) {
  const urls = await startServers(rig, origin)
  const missed = []

  /** The origin's own count shows that hits were hits, and that nothing else was. */
  async function measure(server, { path, isCached }) {
    const before = await origin.requestCount()
    const result = await rig.load(urls[server] + path, seconds)
    const fetched = (await origin.requestCount()) - before - 1
    if (isCached ? fetched > CONNECTIONS : fetched < result.requests) {
      throw new Error(`${server} fetched ${path} ${fetched} times for ${result.requests} requests`)
    }
    return result
  }

  for (const workload of WORKLOADS) {
    const servers = [...CACHES, workload.bare]
    for (const server of servers) {
      const { byteLength } = await (await fetch(urls[server] + workload.path)).arrayBuffer()
      if (byteLength !== workload.size) throw new Error(`${server} sent ${byteLength} bytes for ${workload.path}`)
      await rig.load(urls[server] + workload.path, 3)
    }
    const results = await interleave(servers, rounds, (server) => measure(server, workload))

    const rows = servers.map((server) => {
      const { ratio, spread } = ratioOf(results.Foreshore, results[server])
      const target = workload.targets[server]
      if (ratio < target) missed.push(`${workload.name} against ${server}`)
      const comparison = server === 'Foreshore' ? ['', ''] : [ratio.toFixed(2), spread]
      return [server, ...rateCells(results[server]), ...comparison, target ? `>= ${target}` : '']
    })
    console.log(`\n${workload.name}`)
    printTable([['', 'requests/s', 'p99 ms', 'Foreshore / this', 'middle half', 'target'], ...rows])
  }
  return missed
}
