import { describe, expect, test } from 'vitest'
import { CacheNode } from '../../src/cache/cache-node.ts'
import { MAX_VARIANTS } from '../../src/cache/tiers/memory-tier.ts'
import { memory } from '../../src/index.ts'
import { manualClock } from '../../src/testing/index.ts'
import { mapStore } from '../support/map-store.js'
import { fresh, site } from '../support/site.js'
import { deferred, times, until } from '../support/wait.js'

describe('memory', () => {
  test('stays within its size, and keeps the newest', async () => {
    const backend = memory({ size: '256KB' })
    const { get } = site(backend, () => fresh('x'.repeat(1000)))
    for (let n = 0; n < 500; n++) await get(`/x?n=${n}`)
    const { bytes } = CacheNode.of(backend).memory.usage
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
    expect(Math.min(node.memory.usage.bytes, node.uncacheable.bytes)).toBeGreaterThan(0)
    clock.advance('25h')
    expect([node.memory.usage.bytes, node.uncacheable.bytes, node.flights.count]).toEqual([0, 0, 0])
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

describe('stores behind memory', () => {
  /** Nodes with a store of their own in front of one that they share, and one purge log. */
  function fleet() {
    const clock = manualClock()
    const base = memory({ clock })
    const far = mapStore('far')
    const origin = { body: 'v1', calls: 0 }
    const respond = ({ headers }) => {
      origin.calls++
      return fresh(`${origin.body}${headers.get('x') ?? ''}`, { 'Cache-Tag': 't', Vary: 'X' })
    }
    const join = (near = mapStore('near'), coordinator = base.coordinator) => ({
      near,
      ...site({ ...base, stores: [near, far], coordinator }, respond),
    })
    return { clock, far, origin, join, a: join(), b: join() }
  }

  test('are read through and filled upward, with the age kept and the variants apart', async () => {
    const { clock, far, origin, a, b, join } = fleet()
    for (const x of ['secret-one', 'two']) await a.get('/', { x })
    await until(() => far.values.size === 3)
    clock.advance('10s')
    expect(await b.get('/', { x: 'two' })).toMatchObject({ body: 'v1two', detail: 'far', headers: { age: '10' } })
    expect(await b.get('/', { x: 'two' })).toMatchObject({ cache: 'HIT', detail: 'memory' })
    await until(() => b.near.values.size === 2)
    clock.advance('10s')
    expect(await join(b.near).get('/', { x: 'two' })).toMatchObject({ detail: 'near', headers: { age: '20' } })
    expect(origin.calls).toBe(2)
    // Once, in the body that echoes it.
    expect(
      [...far.values]
        .map(([key, { value }]) => key + Buffer.from(value))
        .join()
        .match(/secret-one/g),
    ).toHaveLength(1)
  })

  test('refill no tier from a purged copy, on a running node or one that joins later', async () => {
    const { far, origin, a, b, join } = fleet()
    await a.get('/')
    await until(() => far.values.size === 2)
    await b.get('/')
    const before = new Map(far.values)
    origin.body = 'v2'
    await a.purge({ tags: ['t'] })
    for (const node of [b, a, join()]) {
      for (const [key, value] of before) far.values.set(key, value)
      expect((await node.get('/')).body).toBe('v2')
    }
  })

  test('serve a crowd that is larger than memory', async () => {
    const [far, paths] = [mapStore('far'), times(200, (n) => `/${n}`)]
    const node = site({ ...memory({ size: '64KB' }), stores: [far] }, () => fresh('x'.repeat(1000)))
    for (const path of paths) await node.get(path)
    await until(() => far.values.size === 200)
    expect(new Set((await Promise.all(paths.map((path) => node.get(path)))).map(({ cache }) => cache))).toEqual(
      new Set(['HIT']),
    )
  })

  test('are not believed by a process with a purge log of its own', async () => {
    const { far, a, join } = fleet()
    await a.get('/')
    await until(() => far.values.size === 2)
    expect((await join(a.near, memory().coordinator).get('/')).cache).toBe('MISS')
  })

  test('are passed over when their value is damaged, or when they fail', async () => {
    const { far, a, join } = fleet()
    await a.get('/')
    await until(() => far.values.size === 2)
    for (const held of a.near.values.values()) held.value = held.value.slice(0, -1)
    const refuse = () => Promise.reject(new Error('refused'))
    const failing = join({ name: 'near', get: refuse, put: refuse })
    for (const node of [join(a.near), failing]) expect(await node.get('/')).toMatchObject({ body: 'v1', detail: 'far' })
    expect(failing.errors).toContain('store-failed')
  })
})

describe('writes', () => {
  test('hold at once and never wait for the log, which gets them in batches when it is back', async () => {
    const base = memory()
    const { append, follow } = base.coordinator.purgeLog
    const [gate, records] = [deferred(), []]
    const slow = { follow, append: (purge) => records.push(purge) && gate.promise.then(() => append(purge)) }
    const [here, there] = [{ ...base, coordinator: { purgeLog: slow } }, base].map((backend) =>
      site(backend, () => fresh('v')),
    )
    for (const node of [here, there]) await node.get('/1999')

    for (let n = 0; n < 2000; n++) await here.send(`/${n}`, { method: 'PUT' })
    expect([(await here.get('/1999')).cache, (await here.get('/1999')).cache]).toEqual(['MISS', 'HIT'])
    expect((await there.get('/1999')).cache).toBe('HIT')
    gate.resolve()
    await until(async () => (await there.get('/1999')).cache === 'MISS')
    expect(records.map(({ urls }) => urls.length)).toEqual([1, 1000, 999])
    expect((await here.get('/1999')).cache).toBe('HIT')
  })

  test('that the log cannot take in all become one purge of everything', async () => {
    const base = memory()
    const { append, follow } = base.coordinator.purgeLog
    let isDown = true
    const flaky = { follow, append: async (purge) => (isDown ? Promise.reject(new Error('down')) : append(purge)) }
    const [here, there] = [{ ...base, coordinator: { purgeLog: flaky } }, base].map((backend) =>
      site(backend, () => fresh('v')),
    )
    for (const node of [here, there]) await node.get('/first')
    await here.send('/first', { method: 'PUT' })
    for (let n = 0; n < 1100; n++) await here.send(`/${n}`.padEnd(8000, 'x'), { method: 'PUT' })
    expect([(await here.get('/first')).cache, here.errors]).toEqual(['MISS', ['purge-failed']])
    isDown = false
    await until(async () => (await there.get('/first')).cache === 'MISS')
  })
})
