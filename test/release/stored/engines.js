// For each engine: puts what is `stored` in place, plays the story over it, and gives what was seen and is now stored.

import { execFile } from 'node:child_process'
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { Redis } from 'ioredis'
import { startEtcd } from '../../support/etcd.js'
import { startRedis } from '../../support/redis.js'
import { DENO_WITH_KV, NODE } from '../../support/runtimes.js'
import { bundleWorker, COORDINATOR, startWorkerd, workerIn } from '../../support/workerd.js'
import { fromText, toText } from './bytes.js'

const PLAYER = fileURLToPath(new URL('player.js', import.meta.url))
const DEADLINE = 25_000

async function playOn({ command: [program, ...flags], env }, terms) {
  const args = [...flags, '--conditions=workerd', PLAYER, JSON.stringify(terms)]
  const options = { env: { ...process.env, ...env }, timeout: DEADLINE, killSignal: 'SIGKILL' }
  const { stdout, stderr } = await promisify(execFile)(program, args, options)
  if (stderr) throw new Error(`The story reported errors:\n${stderr}`)
  return fromText(stdout)
}

async function inDirectory(action) {
  const directory = mkdtempSync(join(tmpdir(), 'foreshore-'))
  return action(directory).finally(() => rmSync(directory, { recursive: true, force: true }))
}

function local(terms, stored = []) {
  return inDirectory(async (dataDir) => {
    for (const [path, bytes] of stored) {
      mkdirSync(dirname(join(dataDir, path)), { recursive: true })
      writeFileSync(join(dataDir, path), bytes)
    }
    const options = { dataDir, memorySize: '1MB' }
    const { seen } = await playOn(NODE, { ...terms, entryPoint: 'foreshore/node', factory: 'local', options })
    const paths = readdirSync(dataDir, { recursive: true }).filter(
      (path) => statSync(join(dataDir, path)).isFile() && !/lock\.mdb|signals/.test(path),
    )
    return { seen, stored: paths.map((path) => [path, readFileSync(join(dataDir, path))]) }
  })
}

/** Redis has a clock and an identity of its own, so the fields that hold them are brought up to date. */
const TRANSPLANT = `
local shift = tonumber(ARGV[1])
local log, locks = 'foreshore:log', 'foreshore:locks'
redis.call('HSET', log, 'server', string.match(redis.call('INFO', 'server'), 'run_id:(%x+)'))
for _, key in ipairs(redis.call('KEYS', 'foreshore:rate:*')) do
  for _, field in ipairs({'at', 'expiresAt'}) do redis.call('HINCRBY', key, field, ARGV[1]) end
end
for _, field in ipairs(redis.call('HKEYS', locks)) do
  if string.sub(field, 1, 1) == ':' then
    local lock = cmsgpack.unpack(redis.call('HGET', locks, field))
    lock[3] = lock[3] + shift
    redis.call('HSET', locks, field, cmsgpack.pack(lock))
  end
end`

async function redis(terms, stored = []) {
  const server = await startRedis()
  const client = new Redis({ host: '127.0.0.1', port: server.port, protocol: 2 })
  try {
    for (const [command, key, pairs] of stored) {
      await client.call(command, key, ...pairs.flat().map((each) => Buffer.from(each)))
    }
    if (stored.length > 0) await client.eval(TRANSPLANT, 0, Date.now() - terms.now)
    const options = { url: server.url }
    const { seen } = await playOn(NODE, { ...terms, entryPoint: 'foreshore/redis', factory: 'redis', options })
    const keys = (await client.keys('*')).sort()
    return { seen, stored: await Promise.all(keys.map((key) => commandFor(client, key))) }
  } finally {
    client.disconnect()
    await server.stop()
  }
}

async function commandFor(client, key) {
  if ((await client.type(key)) === 'hash') return ['HSET', key, Object.entries(await client.hgetallBuffer(key))]
  const members = await client.zrange(key, 0, -1)
  return ['ZADD', key, await Promise.all(members.map(async (member) => [await client.zscore(key, member), member]))]
}

async function etcd(terms, stored = []) {
  const cluster = await startEtcd({ flags: ['--heartbeat-interval=20', '--election-timeout=200'] })
  const [{ call }] = cluster.members
  const [encode, decode] = [(text) => Buffer.from(text).toString('base64'), (text) => `${Buffer.from(text, 'base64')}`]
  try {
    let revision = 1
    for (const { key, value, created, isLeased } of stored) {
      // A token is made from the revision that created its key.
      while (++revision < created) await call('kv/put', { key: encode('filler') })
      const lease = isLeased ? (await call('lease/grant', { TTL: 3600 })).ID : undefined
      await call('kv/put', { key: encode(key), value: encode(value), lease })
    }
    const options = { endpoints: cluster.urls }
    const { seen } = await playOn(NODE, { ...terms, entryPoint: 'foreshore/etcd', factory: 'etcd', options })
    const everything = { key: encode('foreshore/'), range_end: encode('foreshore0') }
    const { kvs } = await call('kv/range', { ...everything, sort_target: 'CREATE', sort_order: 'ASCEND' })
    const rowOf = ({ key, value, create_revision, lease }) => ({
      key: decode(key),
      value: decode(value),
      created: Number(create_revision),
      isLeased: lease !== undefined,
    })
    return { seen, stored: kvs.map(rowOf) }
  } finally {
    await cluster.stop()
  }
}

function denoKv(terms, stored = []) {
  return inDirectory((directory) => {
    const backend = { entryPoint: 'foreshore/deno', factory: 'denoKv', options: { path: join(directory, 'kv') } }
    return playOn(DENO_WITH_KV, { ...terms, ...backend, rows: toText(stored) })
  })
}

let bundle

async function cloudflare(terms, stored = {}) {
  bundle ??= await bundleWorker(workerIn('test/release/stored/worker.js'), {
    external: ['cloudflare:workers', 'node:*'],
  })
  const worker = {
    // Bundled here instead, since bytes.js needs Node's modules.
    source: '',
    modules: [{ type: 'ESModule', path: 'site.js', contents: bundle }],
    compatibilityFlags: ['nodejs_compat'],
    durableObjects: COORDINATOR,
    kvNamespaces: ['KV'],
    r2Buckets: ['R2'],
  }
  const { urls, stop } = await startWorkerd({ site: worker })
  try {
    const body = toText({ ...terms, stored })
    const response = await fetch(urls.site, { method: 'POST', body, signal: AbortSignal.timeout(DEADLINE) })
    if (!response.ok) throw new Error(await response.text())
    return fromText(await response.text())
  } finally {
    await stop()
  }
}

export const ENGINES = { local, redis, etcd, denoKv, cloudflare }
