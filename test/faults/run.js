// npm run faults [-- --seed N] [--operations N]

import { parseArgs } from 'node:util'
import { hasEtcd } from '../support/etcd.js'
import { hasRedis } from '../support/redis.js'
import { trial } from './trial.js'
import { onDisk, onEtcd, onRedis, onWorkerd } from './worlds.js'

const WORLDS = { 'local()': onDisk, 'redis()': onRedis, 'etcd()': onEtcd, 'cloudflare()': onWorkerd }
const DEADLINE = 30 * 60_000

const { values } = parseArgs({
  options: { seed: { type: 'string', default: '1' }, operations: { type: 'string', default: '100000' } },
})
const [seed, operations] = [Number(values.seed), Number(values.operations)]
if (![seed, operations].every(Number.isInteger)) throw new Error('--seed and --operations take whole numbers')
if (!hasRedis || !hasEtcd)
  throw new Error('This needs Redis and etcd; on Debian: apt-get install redis-server etcd-server')

const listed = (counts) =>
  Object.entries(counts)
    .map(([name, count]) => `${name} ${count}`)
    .sort()
    .join(', ')
let [total, broken] = [0, 0]
for (const [name, world] of Object.entries(WORLDS)) {
  const startedAt = Date.now()
  const result = await trial(world, { seed, operations: operations / Object.keys(WORLDS).length, deadline: DEADLINE })
  console.log(`${name}: ${result.operations} operations in ${Math.round((Date.now() - startedAt) / 1000)} s
  outcomes: ${listed(result.outcomes)}
  faults: ${listed(result.faults)}
  stale tokens that the register refused: ${result.staleRefused}
  violations: ${result.violations.length}`)
  for (const violation of result.violations.slice(0, 5)) console.log(`    ${JSON.stringify(violation)}`)
  total += result.operations
  broken += result.violations.length
}
console.log(`${total} operations, ${broken} violations, seed ${seed}`)
process.exitCode = broken === 0 ? 0 : 1
