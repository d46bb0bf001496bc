// The clients run in this process, on the server's core. Redis has the other.

import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Redis } from 'ioredis'
import { Mutex } from 'redis-semaphore'
import Redlock from 'redlock'
import { redis } from '../dist/backend/redis/index.js'
import { createLocks } from '../dist/locks/index.js'
import { local } from '../dist/runtimes/node/index.js'
import { startRedis } from '../test/support/redis.js'
import { interleave, median, printTable, ratioOf } from './compare.js'

const TTL = 5000
const WAIT = 60_000
const CLIENTS = 16
const PEERS = ['redis-semaphore', 'redlock']

function foreshore(backend, ttl = TTL) {
  const locks = createLocks({ backend })
  const terms = { ttl: ttl / 1000, wait: WAIT / 1000 }
  return { take: (name) => locks.acquire(name, terms), close: locks.close }
}

/** Each makes one client, with connections of its own. The peers keep their own retry intervals, and do not renew. */
const CONTENDERS = {
  Foreshore: (url) => foreshore(redis({ url })),
  'Foreshore, 30 s ttl': (url) => foreshore(redis({ url }), 30_000),
  'redis-semaphore'(url) {
    const client = new Redis(url, { protocol: 2 })
    const options = { lockTimeout: TTL, acquireTimeout: WAIT, refreshInterval: 0 }
    async function take(name) {
      const mutex = new Mutex(client, name, options)
      await mutex.acquire()
      return mutex
    }
    return { take, close: () => client.disconnect() }
  },
  redlock(url) {
    const client = new Redis(url, { protocol: 2 })
    const redlock = new Redlock([client], { retryCount: -1 })
    return { take: (name) => redlock.acquire([name], TTL), close: () => client.disconnect() }
  },
}

const percentile = (values, share) => values.toSorted((a, b) => a - b)[Math.floor(values.length * share)] ?? Number.NaN

/** Every client takes its lock, holds it, releases it and pauses, again and again. */
async function measure(clients, { nameOf = () => 'one', hold = 0, pause = 0 }, seconds) {
  const endAt = performance.now() + seconds * 1000
  const [waits, handOvers, held] = [[], [], new Set()]
  const turns = clients.map(() => 0)
  let last = { index: -1, at: 0 }
  async function work({ take }, index) {
    const name = nameOf(index)
    for (let askedAt = performance.now(); askedAt < endAt; askedAt = performance.now()) {
      const lock = await take(name)
      const gotAt = performance.now()
      if (held.has(name)) throw new Error('Two clients had one lock')
      held.add(name)
      waits.push(gotAt - askedAt)
      if (gotAt < endAt) turns[index]++
      if (gotAt < endAt && last.index !== index && askedAt < last.at) handOvers.push(gotAt - last.at)
      if (hold) await sleep(hold)
      held.delete(name)
      last = { index, at: performance.now() }
      await lock.release()
      if (pause) await sleep(pause)
    }
  }
  await Promise.all(clients.map(work))
  return {
    rate: turns.reduce((sum, count) => sum + count) / seconds,
    handOvers: handOvers.length / seconds,
    handOver: percentile(handOvers, 0.5),
    longestWait: waits.reduce((most, wait) => Math.max(most, wait)),
    fewestTurns: Math.min(...turns),
  }
}

const whole = (number) => Math.round(number).toLocaleString('en')
const figure = (results, name) => median(results.map((result) => result[name]).filter((value) => !Number.isNaN(value)))

const WORKLOADS = [
  { title: 'One client', clients: 1, target: 0.9 },
  { title: `${CLIENTS} clients, back to back`, clients: CLIENTS, target: 2 },
  {
    title: `${CLIENTS} clients, holding for 1 ms and then pausing for 1 ms`,
    clients: CLIENTS,
    hold: 1,
    pause: 1,
    target: 2,
  },
]

async function onRedis(url, { rounds, seconds }) {
  const missed = []
  for (const workload of WORKLOADS) {
    const names = Object.keys(CONTENDERS).filter((name) => workload.clients > 1 || !name.includes('ttl'))
    const clients = Object.fromEntries(
      names.map((name) => [name, Array.from({ length: workload.clients }, () => CONTENDERS[name](url))]),
    )
    for (const name of names) await measure(clients[name], workload, 2)
    const results = await interleave(names, rounds, (name) => measure(clients[name], workload, seconds))
    await Promise.all(Object.values(clients).flatMap((each) => each.map(({ close }) => close())))

    console.log(`\n${workload.title}`)
    const rows = names.map((name) => {
      const { ratio, spread } = ratioOf(results.Foreshore, results[name])
      const of = (what) => figure(results[name], what)
      const contention = [
        whole(of('handOvers')),
        of('handOver').toFixed(2),
        whole(of('longestWait')),
        whole(of('fewestTurns')),
      ]
      return [name, whole(of('rate')), ratio.toFixed(2), spread, ...(workload.clients > 1 ? contention : [])]
    })
    const heads = [
      'Cycles/s',
      'Foreshore / this',
      'Spread',
      'Hand-overs/s',
      'Hand-over ms',
      'Longest wait ms',
      'Fewest turns',
    ]
    printTable([['', ...heads].slice(0, rows[0].length), ...rows])
    const least = Math.min(...PEERS.map((name) => ratioOf(results.Foreshore, results[name]).ratio))
    if (least < workload.target)
      missed.push(`${workload.title}: ${least.toFixed(2)} of the faster peer, not ${workload.target}`)
  }
  return missed
}

async function onDisk(dataDir, { rounds, seconds }) {
  const client = foreshore(local({ dataDir }))
  const run = (count) => measure(Array(Number(count)).fill(client), { nameOf: String }, seconds)
  for (const count of [1, 64]) await run(count)
  const results = await interleave(['1', '64'], rounds, run)
  await client.close()
  const { ratio, spread } = ratioOf(results[64], results[1])
  console.log('\nlocal(), every step synced to disk')
  printTable([
    ['', 'Cycles/s', 'Ratio', 'Spread'],
    ['One name', whole(figure(results[1], 'rate')), '', ''],
    ['64 names at once', whole(figure(results[64], 'rate')), ratio.toFixed(1), spread],
  ])
  return ratio < 10 ? [`64 names on local(): ${ratio.toFixed(1)} times one, not 10`] : []
}

export async function measureLocks(rig, settings) {
  const pin = (cores, pid) => execFileSync('taskset', ['-a', '-p', '-c', cores, String(pid)], { stdio: 'ignore' })
  const server = await startRedis()
  rig.onClose(server.stop)
  pin(rig.loadCore, server.pid())
  pin(rig.serverCore, process.pid)
  const missed = await onRedis(server.url, settings).finally(() =>
    pin(`${rig.serverCore},${rig.loadCore}`, process.pid),
  )
  return [...missed, ...(await onDisk(join(rig.directory, 'locks'), settings))]
}
