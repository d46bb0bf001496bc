// npm run soak [-- --minutes N] [--seed N]

import { parseArgs } from 'node:util'
import { hasRedis } from '../support/redis.js'
import { hasPrlimit, onDisk, onRedis } from './backends.js'
import { MEASURES, RULES, thirds } from './checkers.js'
import { soakFleet } from './fleet.js'

const FLEETS = { 'redis()': onRedis, 'local()': onDisk }

const { values } = parseArgs({
  options: { minutes: { type: 'string', default: '10' }, seed: { type: 'string', default: '1' } },
})
const [minutes, seed] = [Number(values.minutes), Number(values.seed)]
if (!(minutes >= 1 && minutes <= 1440)) throw new Error('--minutes takes a number from 1 to 1440')
if (!Number.isInteger(seed)) throw new Error('--seed takes a whole number')
if (!hasRedis || !hasPrlimit)
  throw new Error('This needs Linux, Redis and prlimit; on Debian: apt-get install redis-server util-linux')

// To end at once would leave nodes running, and perhaps Redis stopped.
const interruption = new AbortController()
for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => interruption.abort())

console.log(`Three nodes on Redis and three on one data directory; minutes ${minutes}, seed ${seed}`)
const runs = await Promise.allSettled(
  Object.values(FLEETS).map((backend) => soakFleet(backend, { minutes, seed, signal: interruption.signal })),
)
const failure = runs.find(({ status }) => status === 'rejected')
if (failure) throw failure.reason
const results = runs.map(({ value }) => value)

const row = (name, cell) =>
  console.log(name.padEnd(50) + results.map((result) => String(cell(result)).padStart(20)).join(''))
const isDetail = (name) => /^(\/|from )/.test(name)

console.log(
  ''.padEnd(50) +
    Object.keys(FLEETS)
      .map((name) => name.padStart(20))
      .join(''),
)
for (const name of [...new Set(results.flatMap(({ counts }) => Object.keys(counts)))].sort((a, b) =>
  a.localeCompare(b),
))
  if (!isDetail(name)) row(name, ({ counts }) => counts[name] ?? '-')
console.log()
for (const [measure, { unit, suffix }] of Object.entries(MEASURES)) {
  const shown = (value) => Number((value / unit).toFixed(1))
  row(`${measure}, middle third to last`, ({ samples }) => thirds(samples, measure).map(shown).join(' to ') + suffix)
}
console.log()
for (const [rule, meaning] of Object.entries(RULES)) row(meaning, ({ broken }) => broken[rule] ?? 0)

const examples = Object.keys(FLEETS).flatMap((name, n) => results[n].examples.map((example) => `${name} ${example}`))
const hasPassed = examples.length === 0 && !interruption.signal.aborted
console.log(['', ...examples, interruption.signal.aborted ? 'Interrupted' : hasPassed ? 'Passed' : 'Failed'].join('\n'))
process.exitCode = hasPassed ? 0 : 1
