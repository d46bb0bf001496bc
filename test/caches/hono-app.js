// An app with Hono's own middleware, on the server of whichever runtime runs it. It prints what its requests got.

import { memory } from 'foreshore'
import { installCaches } from 'foreshore/caches'
import { manualClock } from 'foreshore/testing'
import { Hono } from 'hono'
import { cache } from 'hono/cache'

const clock = manualClock()
const installed = installCaches({ backend: memory({ clock }), named: { edge: { mode: 'http' } } })

let calls = 0
const app = new Hono()
app.use('/plain', cache({ cacheName: 'plain', cacheControl: 'max-age=60', wait: true }))
app.use('/edge', cache({ cacheName: 'edge', cacheControl: 'max-age=60', vary: 'Accept-Language', wait: true }))
app.use('/behind', cache({ cacheName: 'plain' }))
app.get('/text', cache({ cacheName: 'plain', wait: true }), (c) => c.text(`call ${++calls}`))
app.get('/direct', async (c) => {
  await caches.default.put(c.req.raw, c.text('direct', 200, { 'Cache-Control': 'max-age=60' }))
  return caches.default.match(c.req.raw)
})
app.get('*', (c) => c.json(++calls))

const background = []
// Without `wait`, the middleware needs an execution context, which none of these servers gives it.
const context = { waitUntil: (work) => background.push(work) }
const handler = (request, env) => app.fetch(request, env, request.url.endsWith('/behind') ? context : undefined)

async function listen(address) {
  if (globalThis.Bun) return Bun.serve({ ...address, fetch: handler })
  if (globalThis.Deno) return Deno.serve({ ...address, onListen() {} }, handler).addr
  const { serve } = await import('@hono/node-server')
  return new Promise((resolve) => serve({ ...address, fetch: handler }, resolve))
}
const { port } = await listen({ hostname: '127.0.0.1', port: 0 })

async function get(path, headers) {
  const response = await fetch(`http://127.0.0.1:${port}${path}`, { headers })
  await Promise.all(background)
  return `${response.status} ${response.headers.get('content-type').split(';')[0]} ${await response.text()}`
}

const results = {
  plain: [await get('/plain'), await get('/plain')],
  behind: [await get('/behind'), await get('/behind')],
  edge: [],
}
for (const language of ['de', 'en', 'de']) results.edge.push(await get('/edge', { 'Accept-Language': language }))
clock.advance('1m')
results.later = [await get('/plain'), await get('/edge', { 'Accept-Language': 'de' })]
results.text = [await get('/text'), await get('/text')]
results.direct = await get('/direct', { Range: 'bytes=0-2' })
const [matched] = await (await caches.open('plain')).matchAll()
results.changes = [matched.clone(), matched, new Response(matched.body, matched)].map((response) => {
  try {
    response.headers.set('X-Note', 'changed')
    return response.headers.get('x-note')
  } catch (error) {
    return error.name
  }
})
await installed.dispose()
console.log(JSON.stringify(results))
process.exit()
