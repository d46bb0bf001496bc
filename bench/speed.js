import { CONNECTIONS, printTable } from './rig.js'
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

function median(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[Math.floor((sorted.length - 1) / 2)] + sorted[Math.floor(sorted.length / 2)]) / 2
}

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
      await rig.load(urls[server] + workload.path, seconds)
    }
    const results = Object.fromEntries(servers.map((server) => [server, []]))
    for (let round = 0; round < rounds; round++) {
      // Each round starts with another server, so that drift in the machine falls on all alike.
      for (const index of servers.keys()) {
        const server = servers[(index + round) % servers.length]
        results[server].push(await measure(server, workload))
      }
    }

    const rows = servers.map((server) => {
      const ratios = results[server].map(({ rate }, round) => results.Foreshore[round].rate / rate)
      const target = workload.targets[server]
      if (median(ratios) < target) missed.push(`${workload.name} against ${server}`)
      const spread = `${Math.min(...ratios).toFixed(2)}-${Math.max(...ratios).toFixed(2)}`
      const comparison = server === 'Foreshore' ? ['', ''] : [median(ratios).toFixed(2), spread]
      const [rate, p99] = ['rate', 'p99'].map((figure) => median(results[server].map((result) => result[figure])))
      return [
        server,
        Math.round(rate).toLocaleString('en'),
        p99.toFixed(1),
        ...comparison,
        target ? `>= ${target}` : '',
      ]
    })
    console.log(`\n${workload.name}`)
    printTable([['', 'requests/s', 'p99 ms', 'Foreshore / this', 'range', 'target'], ...rows])
  }
  return missed
}
