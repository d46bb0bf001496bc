// Hit ratios do not depend on the machine, so this runs the real cache in this process, on seeded traffic.

import { createCache, memory } from '../dist/index.js'
import { printTable } from './compare.js'

const KEYS = 20_000
const REQUESTS = 60_000
const SKEW = 0.9
const SCAN = 2000
const BODY = new Uint8Array(1024)
const SIZE = '4MB'

/** Zipf's law, and in every `scanEvery` requests a scan of URLs that nobody asks for again. */
function traffic(scanEvery) {
  let [seed, sum] = [9111, 0]
  const random = () => {
    seed = (seed * 48_271) % 2_147_483_647
    return seed / 2_147_483_647
  }
  const weights = Array.from({ length: KEYS }, (_, rank) => {
    sum += (rank + 1) ** -SKEW
    return sum
  })
  return Array.from({ length: REQUESTS }, (_, n) => {
    if (n % scanEvery >= scanEvery - SCAN) return KEYS + n
    const drawn = random() * sum
    return weights.findIndex((weight) => weight >= drawn)
  })
}

function foreshore() {
  const cache = createCache({ backend: memory({ size: SIZE }) })
  const wrapped = cache.wrap(() => new Response(BODY, { headers: { 'Cache-Control': 'max-age=3600' } }))
  return async (key, init) => {
    const response = await wrapped(new Request(`http://shop.test/${String(key).padStart(6, '0')}`, init))
    await response.arrayBuffer()
    return response.headers.get('x-cache') === 'HIT'
  }
}

function lru(capacity) {
  const keys = new Set()
  return (key) => {
    const isHit = keys.delete(key)
    keys.add(key)
    if (keys.size > capacity) keys.delete(keys.values().next().value)
    return isHit
  }
}

/** How many entries fit, which is what the LRU is given. With nothing read, they leave oldest first. */
async function capacity() {
  const ask = foreshore()
  for (let key = 0; key < 5000; key++) await ask(key)
  let held = 0
  while (await ask(4999 - held)) held++
  return held
}

async function hitRatio(ask, keys) {
  let hits = 0
  for (const key of keys) if (await ask(key)) hits++
  return hits / keys.length
}

/** Resolves with the targets that were missed. */
export async function measureEviction() {
  const entries = await capacity()
  const [rows, missed] = [[['', 'Foreshore', 'LRU']], []]
  for (const [name, scanEvery] of [
    ['no scans', Number.POSITIVE_INFINITY],
    ['a fifth in scans', 5 * SCAN],
    ['half in scans', 2 * SCAN],
  ]) {
    const keys = traffic(scanEvery)
    const ratios = [await hitRatio(foreshore(), keys), await hitRatio(lru(entries), keys)]
    if (ratios[0] <= ratios[1]) missed.push(`the hit ratio with ${name}`)
    rows.push([name, ...ratios.map((ratio) => `${(100 * ratio).toFixed(1)}%`)])
  }
  console.log(`\nHit ratio on skewed traffic over ${KEYS} URLs, with room for ${entries}`)
  printTable(rows)
  return missed
}
