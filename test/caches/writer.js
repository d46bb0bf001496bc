// One of several threads and processes that write to a cache at once. It prints each order of entries that it saw.

import { createCaches } from 'foreshore/caches'

const { kind, options, origin, id, rounds } = JSON.parse(process.argv.at(-1))
const backend = (await import(kind === 'local' ? 'foreshore/node' : 'foreshore/redis'))[kind](options)
const caches = createCaches({ backend })
const cache = await caches.open('shared')

await fetch(`${origin}/start`).then((response) => response.text())
const seen = []
for (let round = 0; round < rounds; round++) {
  const headers = { 'x-batch': `${id}.${round}` }
  await cache.addAll([1, 2, 3].map((part) => `${origin}/own?${id}.${round}.${part}`))
  await cache.addAll([1, 2, 3].map((part) => new Request(`${origin}/common?${part}`, { headers })))
  const common = await cache.matchAll(`${origin}/common`, { ignoreSearch: true })
  const own = await cache.keys(`${origin}/own`, { ignoreSearch: true })
  seen.push({ common: await Promise.all(common.map((each) => each.text())), own: own.map(({ url }) => url) })
}
await caches.dispose()
console.log(JSON.stringify(seen))
