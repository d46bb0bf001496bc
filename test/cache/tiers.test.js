import { describe, expect, test } from 'vitest'
import { CacheNode } from '../../src/cache/cache-node.ts'
import { MAX_VARIANTS } from '../../src/cache/memory-tier.ts'
import { createCache, memory } from '../../src/index.ts'
import { manualClock } from '../../src/testing/index.ts'
import { read } from '../support/client.js'
import { sharedParts } from '../support/tiered-backend.js'
import { times, until } from '../support/wait.js'

function site(backend, respond, options) {
  const errors = []
  const cache = createCache({ backend, onError: ({ code }) => errors.push(code), ...options })
  const fetch = cache.wrap(respond)
  return {
    errors,
    purge: cache.purge,
    get: (path, headers) => read(fetch(new Request(`http://shop.test${path}`, { headers }))),
  }
}

const fresh = (body, headers) => new Response(body, { headers: { 'Cache-Control': 'max-age=60', ...headers } })

describe('memory', () => {
  test('stays within its size, and keeps the newest', async () => {
    const backend = memory({ size: '256KB' })
    const { get } = site(backend, () => fresh('x'.repeat(1000)))
    for (let n = 0; n < 500; n++) await get(`/x?n=${n}`)
    const { bytes } = CacheNode.of(backend).memory
    expect(bytes).toBeLessThanOrEqual(256 * 1024)
    expect(bytes).toBeGreaterThan(250 * 1024)
    expect([(await get('/x?n=499')).cache, (await get('/x?n=0')).cache]).toEqual(['HIT', 'MISS'])
  })

  test('a body of more than half its size passes through, and evicts nothing', async () => {
    const { get } = site(memory({ size: '256KB' }), ({ url }) =>
      fresh(url.endsWith('/big') ? 'x'.repeat(200_000) : 'small'),
    )
    await get('/small')
    expect((await get('/big')).bytes).toHaveLength(200_000)
    expect([(await get('/small')).cache, (await get('/big')).cache]).toEqual(['HIT', expect.not.stringMatching('HIT')])
  })

  test('keeps the newest variants of a URL, up to the cap', async () => {
    const { get } = site(memory(), () => fresh('v', { Vary: 'X' }))
    for (let x = 0; x <= MAX_VARIANTS; x++) await get('/', { x })
    expect([(await get('/', { x: 1 })).cache, (await get('/', { x: 0 })).cache]).toEqual(['HIT', 'MISS'])
  })

  test('entries, variants and marks are all gone once their time has passed', async () => {
    const clock = manualClock()
    const backend = memory({ clock })
    const { get } = site(backend, ({ url }) =>
      fresh('v', {
        'Cache-Control': url.endsWith('0') ? 'no-store' : 'max-age=1',
        'Cache-Tag': url,
        Vary: 'X',
        ETag: '"a"',
      }),
    )
    for (let n = 1; n <= 5000; n++) await get(`/x?n=${n}`, { x: n })
    const node = CacheNode.of(backend)
    expect(Math.min(node.memory.bytes, node.uncacheable.bytes)).toBeGreaterThan(0)
    clock.advance('25h')
    expect([node.memory.bytes, node.uncacheable.bytes, node.flights.count]).toEqual([0, 0, 0])
  })

  test('a flood of purges neither revives a purged entry nor empties the cache', async () => {
    const clock = manualClock()
    const { get, purge } = site(memory({ clock }), () => fresh('v'))
    for (const path of ['/kept', '/purged']) await get(path)
    await purge({ urls: ['/purged'] })
    for (let round = 0; round < 20; round++) {
      await purge({ tags: times(1000, (n) => `${round} ${n}`.padEnd(1000, 'x')) })
      clock.advance(0)
    }
    expect([(await get('/kept')).cache, (await get('/purged')).cache]).toEqual(['HIT', 'MISS'])
  })

  test('what lenient rules stored is not found under strict ones', async () => {
    const backend = memory()
    const respond = () => fresh('v', { 'Set-Cookie': 'a=1' })
    await site(backend, respond, { setCookie: 'store' }).get('/')
    expect((await site(backend, respond, { setCookie: 'store' }).get('/')).cache).toBe('HIT')
    expect((await site(backend, respond).get('/')).cache).toBe('BYPASS')
  })
})

describe('two nodes over one store', () => {
  function fleet() {
    const clock = manualClock()
    const parts = sharedParts(clock)
    const origin = { body: 'v1', calls: 0 }
    const respond = ({ headers }) => {
      origin.calls++
      return fresh(`${origin.body}${headers.get('x') ?? ''}`, { 'Cache-Tag': 't', Vary: 'X' })
    }
    const join = () => site(parts.backend(), respond)
    return { clock, parts, origin, join, a: join(), b: join() }
  }

  test('one fills the other, with the age kept and the variants apart', async () => {
    const { clock, parts, origin, a, b } = fleet()
    for (const x of ['secret-one', 'two']) await a.get('/', { x })
    await until(() => parts.values.size === 3)
    clock.advance('10s')
    expect(await b.get('/', { x: 'two' })).toMatchObject({ body: 'v1two', detail: 'shared', headers: { age: '10' } })
    expect(await b.get('/', { x: 'two' })).toMatchObject({ cache: 'HIT', detail: 'memory' })
    expect(origin.calls).toBe(2)
    const stored = Buffer.concat([...parts.values.values()]).toString() + [...parts.values.keys()]
    expect(stored.match(/secret-one/g)).toEqual(['secret-one'])
  })

  test('a purge at one reaches the memory of both, the store, and a node that joins later', async () => {
    const { parts, origin, a, b, join } = fleet()
    await a.get('/')
    await until(() => parts.values.size === 2)
    await b.get('/')
    const before = new Map(parts.values)
    origin.body = 'v2'
    await a.purge({ tags: ['t'] })
    for (const node of [b, a, join()]) {
      for (const [key, value] of before) parts.values.set(key, value)
      expect((await node.get('/')).body).toBe('v2')
    }
  })

  test('a damaged value is a miss', async () => {
    const { parts, a, b } = fleet()
    await a.get('/')
    await until(() => parts.values.size === 2)
    for (const value of parts.values.values()) value[value.length - 1] ^= 1
    expect(await b.get('/')).toMatchObject({ body: 'v1', cache: 'MISS' })
  })

  test.each(['refusing', 'silent'])(
    'a store that is %s fails no read, fails a purge, and is used again',
    async (health) => {
      const { clock, parts, a, b, join } = fleet()
      const afterDeadline = async (start, deadline) => {
        const before = parts.calls
        const pending = start().catch((error) => error)
        await until(() => parts.calls > before)
        if (health === 'silent') clock.advance(deadline)
        return pending
      }
      parts.health = health
      expect(await afterDeadline(() => a.purge({ all: true }), '10s')).toMatchObject({ code: 'purge-failed' })
      expect(await afterDeadline(() => a.get('/'), '500ms')).toMatchObject({ status: 200, body: 'v1' })
      expect(a.errors).toContain('store-failed')

      parts.health = 'up'
      await a.get('/later')
      await until(() => parts.values.size >= 2)
      await until(async () => (await join().get('/later')).detail === 'shared')
      expect((await b.get('/later')).detail).toBe('shared')
    },
  )
})
