// A target starts a gateway with one route and a manual clock, and returns:
//
//   fetch(path, init)   a Response whose body is not decoded
//   purge(options)
//   advance(duration)   moves the clock
//   timers()            the delays of the timers that are set
//   errors()            the codes that reached onError
//   close()

import { randomUUID } from 'node:crypto'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll } from 'vitest'
import { redis } from '../../src/backend/redis/index.ts'
import * as source from '../../src/index.ts'
import { local, serve } from '../../src/runtimes/node/index.ts'
import { manualClock } from '../../src/testing/index.ts'
import { bundleForWorkers } from '../support/bundle.js'
import { plainFetch } from '../support/client.js'
import { temporaryDirectory } from '../support/directory.js'
import { hasRedis, startRedis } from '../support/redis.js'
import { POLICIES } from './policies.js'

export const HOST = 'shop.test'

function watchedClock() {
  const clock = manualClock()
  const pending = new Set()
  const after = (delay, callback) => {
    const timer = { delay }
    pending.add(timer)
    const stop = clock.after(delay, () => pending.delete(timer) && callback())
    return () => pending.delete(timer) && stop()
  }
  return { ...clock, after, timers: () => [...pending].map(({ delay }) => delay) }
}

function inProcess(
  { createGateway, memory },
  { upstream, cache, policies = [] },
  backendFor = (clock) => memory({ clock }),
) {
  const clock = watchedClock()
  const errors = []
  const gateway = createGateway({
    backend: backendFor(clock),
    policies: policies.map((name) => POLICIES[name]),
    routes: [{ path: '/*', upstream, cache }],
    onError: ({ code }) => errors.push(code),
  })
  const { purge, close } = gateway
  return { gateway, purge, close, advance: async (by) => clock.advance(by), timers: clock.timers, errors: () => errors }
}

function byFetch({ gateway, ...controls }) {
  const fetch = (path, init) =>
    gateway.fetch(new Request(`http://${init?.headers?.host ?? HOST}${path}`, { ...init, duplex: 'half' }))
  return { ...controls, fetch }
}

async function byNodeServer({ gateway, ...controls }) {
  const server = await serve(gateway, { port: 0 })
  const stopping = new AbortController()
  const fetch = (path, init) => {
    const signal = AbortSignal.any([stopping.signal, ...(init?.signal ? [init.signal] : [])])
    return plainFetch(server.url, path, { ...init, signal, headers: { host: HOST, ...init?.headers } })
  }
  const close = async () => {
    stopping.abort()
    await gateway.close()
    await server.close()
  }
  return { ...controls, fetch, close }
}

let bundle
async function importBundle() {
  const directory = mkdtempSync(join(tmpdir(), 'foreshore-'))
  writeFileSync(join(directory, 'bundle.mjs'), await bundleForWorkers())
  return import(join(directory, 'bundle.mjs')).finally(() => rmSync(directory, { recursive: true }))
}

let redisServer
afterAll(async () => (await redisServer)?.stop())

export const TARGETS = [
  { name: 'Node server, on memory()', start: (settings) => byNodeServer(inProcess(source, settings)) },
  {
    name: 'gateway.fetch, on local()',
    start: (settings) =>
      byFetch(inProcess(source, settings, (clock) => local({ dataDir: temporaryDirectory(), clock }))),
  },
  {
    name: 'Node server, on redis()',
    isMissing: !hasRedis,
    async start(settings) {
      redisServer ??= startRedis()
      const [{ url, settle }, prefix] = [await redisServer, `${randomUUID()}:`]
      const gateway = inProcess(source, settings, (clock) => redis({ url, prefix, clock }))
      await settle(prefix)
      return byNodeServer(gateway)
    },
  },
  {
    name: 'Web-only bundle, with the fetch transport',
    async start(settings) {
      bundle ??= importBundle()
      return byFetch(inProcess(await bundle, settings))
    },
  },
]
