import { spawnSync } from 'node:child_process'
import fc from 'fast-check'
import { chromium } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { createCaches } from '../../src/cache-storage/index.ts'
import { startOrigin } from '../support/origin.js'
import { play } from './play.js'

const executablePath = spawnSync('sh', ['-c', 'command -v chromium || command -v chromium-browser'], {
  encoding: 'utf8',
}).stdout?.trim()
if (!executablePath && process.env.CI) throw new Error('chromium is missing, and in CI its tests may not be skipped')

const some = (...choices) => fc.constantFrom(...choices)
const mostly = (usual, rare) => fc.oneof({ arbitrary: usual, weight: 9 }, rare)
const partial = (members) => fc.record(members, { requiredKeys: [] })

const name = some('one', 'two', '', 'One')
const cache = some(0, 0, 0, 1)
const url = mostly(
  fc.tuple(some('/a', '/a', '/b'), some('', '', '?', '?x=1'), some('', '', '#top')).map((parts) => parts.join('')),
  some('ftp://127.0.0.1/a', 'http://', '/missing', '/star', '/moved', '/c/../a'),
)
const headers = partial({ 'x-shape': some('round', 'square', ''), 'x-size': some('1', '2') })
const request = fc.record({ url, method: mostly(some('GET'), some('HEAD', 'POST')), headers }, { requiredKeys: ['url'] })
const flags = { ignoreSearch: fc.boolean(), ignoreMethod: fc.boolean(), ignoreVary: fc.boolean() }
const options = partial(flags)
const response = fc.record({
  kind: mostly(some('plain'), some('error', 'used')),
  body: mostly(fc.nat(999).map(String), some('', null, 'é\n')),
  status: mostly(some(200), some(204, 206, 304, 404, 500)),
  statusText: some('', 'Fine'),
  headers: partial({
    vary: mostly(some('x-shape', 'X-Shape, x-size', 'x-size'), some('*', 'x-shape, *', '')),
    'cache-control': some('no-store', 'max-age=0'),
    'set-cookie': some('id=1'),
  }),
})
const step = (weight, calls, members) => ({ weight, arbitrary: fc.record({ call: some(...calls), ...members }) })
const steps = fc.array(
  fc.oneof(
    step(10, ['put'], { cache, request, response }),
    step(8, ['match', 'matchAll', 'keys', 'delete'], { cache, request, options }),
    step(2, ['keys', 'matchAll'], { cache }),
    step(1, ['add'], { cache, request }),
    step(1, ['addAll'], { cache, requests: fc.array(request, { maxLength: 3 }) }),
    step(1, ['open'], { cache, name }),
    step(2, ['caches.has', 'caches.delete', 'caches.keys'], { name }),
    step(2, ['caches.match'], { request, options: partial({ ...flags, cacheName: name }) }),
  ),
  { minLength: 30, maxLength: 50 },
)

describe.skipIf(!executablePath)('standard mode beside the caches of Chromium', () => {
  let browser, origin, tab
  beforeAll(async () => {
    origin = await startOrigin()
    origin.reply('/', { headers: { 'Content-Type': 'text/html' } })
    origin.reply('/a', ({ url, headers }) => ({ cc: 'no-store', body: `${url} ${headers['x-shape']}`, headers: { Vary: 'X-Shape' } }))
    origin.reply('/b', { cc: 'no-store', body: 'b' })
    origin.reply('/star', { headers: { Vary: '*' } })
    origin.reply('/moved', { status: 302, headers: { Location: '/b' } })
    browser = await chromium.launch({
      executablePath,
      args: ['--disable-background-networking', '--disable-component-update'],
    })
    tab = await browser.newPage()
    await tab.goto(origin.url)
  }, 60_000)
  afterAll(() => Promise.all([browser.close(), origin.stop()]))

  async function both(given) {
    const opening = [0, 1].map((cache) => ({ call: 'open', cache, name: ['one', 'two'][cache] }))
    const all = [...opening, ...given]
    const setting = { base: origin.url, shownFields: ['vary', 'cache-control', 'set-cookie', 'x-shape', 'x-size'] }
    const theirs = await tab.evaluate(`(async () => {
      for (const name of await caches.keys()) await caches.delete(name)
      return (${play})(caches, ${JSON.stringify(all)}, ${JSON.stringify(setting)})
    })()`)
    const ours = await play(createCaches(), all, setting)
    return { ours: ours.slice(opening.length), theirs: theirs.slice(opening.length) }
  }

  test('explore', async () => {
    let n = 0
    for (const given of fc.sample(steps, 60)) {
      const { ours, theirs } = await both(given)
      const i = ours.findIndex((x, i) => JSON.stringify(x) !== JSON.stringify(theirs[i]))
      if (i >= 0 && n++ < 14) console.log(JSON.stringify(given[i]), '\nO', JSON.stringify(ours[i]), '\nT', JSON.stringify(theirs[i]))
    }
    console.log(n)
    const put = (url, shape, vary='x-shape') => ({ call: 'put', cache: 0, request: {url, headers: {'x-shape': shape}}, response: {body: shape, headers: {vary}} })
    console.log(JSON.stringify(await both([put('/a','round'), put('/a','square'), {call:'keys', cache:0}, put('/a#1','x'), {call:'keys', cache:0}, {call:'addAll', cache:1, requests: [put('/a','round').request, put('/a','square').request]},{call:'keys', cache:1}])))
  })
})
