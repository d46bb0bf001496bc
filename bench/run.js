// npm run bench [-- PART... --rounds N --seconds N]

import { cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { measureCosts } from './costs.js'
import { measureEviction } from './eviction.js'
import { measureFleet } from './fleet.js'
import { measureInsight } from './insight.js'
import { measureLocks } from './locks.js'
import { measureMemory } from './memory.js'
import { measurePolicies } from './policies.js'
import { CONNECTIONS, Rig } from './rig.js'
import { measureScale } from './scale.js'
import { startOrigin } from './servers.js'
import { measureSpeed } from './speed.js'

const withOrigin = (measure) => async (rig, settings) => measure(rig, await startOrigin(rig), settings)

const PARTS = {
  speed: { needs: ['wrk', 'nginx', 'varnishd'], measure: withOrigin(measureSpeed) },
  policies: { needs: ['wrk', 'nginx'], measure: withOrigin(measurePolicies) },
  insight: { needs: ['wrk', 'nginx'], measure: withOrigin(measureInsight) },
  fleet: { needs: ['wrk', 'nginx', 'redis-server'], measure: withOrigin(measureFleet) },
  memory: { needs: ['wrk', 'nginx'], measure: withOrigin(measureMemory) },
  scale: { needs: ['wrk', 'nginx'], measure: withOrigin(measureScale) },
  eviction: { needs: [], measure: measureEviction },
  costs: { needs: ['wrk', 'nginx', 'redis-server', 'etcd'], measure: withOrigin(measureCosts) },
  locks: { needs: ['redis-server'], measure: measureLocks },
}

async function main() {
  const options = { rounds: { type: 'string', default: '15' }, seconds: { type: 'string', default: '1' } }
  const { values, positionals } = parseArgs({ options, allowPositionals: true })
  const names = positionals.length > 0 ? positionals : Object.keys(PARTS)
  const [rounds, seconds] = [Number(values.rounds), Number(values.seconds)]
  if (
    !names.every((name) => Object.hasOwn(PARTS, name)) ||
    ![rounds, seconds].every((n) => Number.isInteger(n) && n > 0)
  ) {
    throw new Error(`Usage: npm run bench -- [${Object.keys(PARTS).join(' | ')}] [--rounds N] [--seconds N]`)
  }

  console.log(
    `${cpus()[0].model}, Node ${process.version}; ${CONNECTIONS} connections, ${rounds} rounds of ${seconds} s`,
  )
  const missed = []
  for (const name of names) {
    const rig = new Rig(PARTS[name].needs)
    const interrupt = () => rig.close().then(() => process.exit(1))
    process.once('SIGINT', interrupt).once('SIGTERM', interrupt)
    try {
      missed.push(...(await PARTS[name].measure(rig, { rounds, seconds })))
    } finally {
      await rig.close()
    }
  }
  console.log(missed.length === 0 ? '\nEvery target is met.' : `\nMissed: ${missed.join('; ')}.`)
  return missed.length === 0 ? 0 : 1
}

process.exitCode = await main().catch((error) => {
  console.error(error.message)
  return 2
})
