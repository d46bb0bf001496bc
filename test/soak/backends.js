// What a fleet shares, and how that fails. `perMinute` has the least of each count that only this backend makes.

import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { startRedis } from '../support/redis.js'

export const hasPrlimit = spawnSync('prlimit', ['--version']).status === 0

export async function onRedis() {
  const redis = await startRedis(['maxmemory 64mb', 'maxmemory-policy volatile-lru'])
  return {
    flags: ['--redis', redis.url],
    fault: 'Redis stalls',
    fail: () => redis.signal('SIGSTOP'),
    mend: () => redis.signal('SIGCONT'),
    evidence: async (node) => ({ 'logged tier failures': node.log.match(/the redis tier/g)?.length ?? 0 }),
    perMinute: { 'hits from redis': 50, 'logged tier failures': 1 },
    stop: redis.stop,
  }
}

/** The tier is small enough to be always at its bound. In a fault, the system also refuses writes past 128 KB. */
export async function onDisk(directory) {
  const limitFiles = (nodes, bytes) => {
    for (const { life } of nodes) if (life) spawnSync('prlimit', ['--pid', String(life.pid), `--fsize=${bytes}:`])
  }
  return {
    flags: ['--data-dir', join(directory, 'data'), '--disk-size', '16MB'],
    fault: 'full disks',
    fail: (nodes) => limitFiles(nodes, 128 * 1024),
    mend: (nodes) => limitFiles(nodes, 'unlimited'),
    async evidence(node) {
      const metrics = await node.metrics()
      return {
        'logged tier failures': node.log.match(/the disk tier/g)?.length ?? 0,
        'evictions from disk': Number(/evictions_total\{tier="disk"\} (\d+)/.exec(metrics)?.[1] ?? 0),
      }
    },
    perMinute: { 'hits from disk': 50, 'logged tier failures': 1, 'evictions from disk': 10 },
    stop() {},
  }
}
