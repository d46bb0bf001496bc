import { printTable } from './compare.js'
import { compareLoads } from './compare-loads.js'
import { idleGateway, resident } from './memory.js'

const COUNTS = [100_000, 1_000_000]
const BATCH = 100_000

const AT_RANDOM = `
local count = 0
function init(args) count = tonumber(args[1]); math.randomseed(os.time()) end
function request() return wrk.format("GET", "/1k?n=" .. math.random(0, count - 1)) end`

/** Resolves with the targets that were missed. */
export async function measureScale(rig, origin, settings) {
  const [loads, gateways] = [{}, []]
  for (const count of COUNTS) {
    // Room for all of them, and no disk, so that every hit is from memory.
    const gateway = await idleGateway(rig, origin, '--memory-size', '4GB', '--no-disk')
    for (let first = 0; first < count; first += BATCH) {
      const urls = Array.from({ length: BATCH }, (_, n) => `/1k?n=${first + n}`)
      const { warmed } = await gateway.post('/warm', { urls, concurrency: 64 })
      if (warmed !== BATCH) throw new Error(`Only ${warmed} of ${BATCH} URLs were stored`)
    }
    gateways.push(gateway)
    loads[`${count.toLocaleString('en')} entries`] = [gateway.url, '-s', rig.script(AT_RANDOM), '--', String(count)]
  }
  const [few, many] = Object.keys(loads)
  const title = '1 KB hits, at random over all the entries'
  const missed = await compareLoads(rig, origin, { ...settings, title, loads, comparisons: [[many, few, 0.85]] })

  const used = gateways.map(({ pid, idle }) => resident(pid).own - idle.own)
  console.log('\nTheir memory')
  printTable([
    ['', 'MB above idle', 'KB an entry'],
    ...[few, many].map((name, i) => [name, used[i].toFixed(0), ((1024 * used[i]) / COUNTS[i]).toFixed(2)]),
  ])
  return used[1] > 11 * used[0] ? [...missed, 'memory in proportion to the entries'] : missed
}
