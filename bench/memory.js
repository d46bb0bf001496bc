import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { get } from 'node:http'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { printTable } from './rig.js'

const MB = 2 ** 20
const URL_COUNT = 1_000_000
const MEMORY_SIZES = [256, 64]
const SLOW_RATE = 50 * MB

const DISTINCT_URLS = `
local run, n = nil, 0
function init(args) run = args[1] end
function request() n = n + 1; return wrk.format("GET", "/1k?run=" .. run .. "&n=" .. n) end`

/** In MB. The peak is the kernel's own high-water mark, so no spike between samples is missed. */
function resident(pid) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8')
  const figure = (name) => Number(new RegExp(`${name}:\\s*(\\d+)`).exec(status)[1]) / 1024
  return { now: figure('VmRSS'), peak: figure('VmHWM') }
}

/** A new process that has served one request, and its resident size once that has settled. */
async function idleGateway(rig, origin, ...flags) {
  const gateway = await rig.startForeshore(origin.url, ...flags)
  await (await fetch(`${gateway.url}/pass`)).arrayBuffer()
  await sleep(3000)
  return { ...gateway, idle: resident(gateway.pid).now }
}

async function manyUrls(rig, origin, size) {
  const { url, pid, idle, stop } = await idleGateway(rig, origin, '--memory-size', `${size}MB`)
  const script = join(rig.directory, 'distinct.lua')
  writeFileSync(script, DISTINCT_URLS)
  const peaks = []
  let sent = 0
  for (let run = 0; sent < URL_COUNT; run++) {
    sent += (await rig.load(url, 5, '-s', script, '--', String(run))).requests
    while (peaks.length < Math.min(4, Math.floor((4 * sent) / URL_COUNT))) peaks.push(resident(pid).peak - idle)
  }
  // A flat line would mean nothing if the replies were not being stored.
  const outcome = async () => (await fetch(`${url}/1k?last`, { method: 'HEAD' })).headers.get('x-cache')
  if (`${await outcome()} ${await outcome()}` !== 'MISS HIT') throw new Error('The gateway was not caching')
  await stop()
  return { idle, peaks }
}

async function slowDownload(rig, origin, path) {
  const { url, pid, idle, stop } = await idleGateway(rig, origin)
  const [response] = await once(get(url + path), 'response')
  // It stalls first, which is when a proxy without backpressure would take in the whole body.
  await sleep(5000)
  const startedAt = Date.now()
  let received = 0
  for await (const chunk of response) {
    received += chunk.length
    const early = startedAt + (1000 * received) / SLOW_RATE - Date.now()
    if (early > 10) await sleep(early)
  }
  if (received !== 1024 * MB) throw new Error(`${received} bytes of ${path} arrived`)
  const peak = resident(pid).peak - idle
  await stop()
  return { idle, peak }
}

/** Resolves with the targets that were missed. */
export async function measureMemory(rig, origin) {
  const missed = []
  const whole = (figure) => String(Math.round(figure))

  console.log('\nDistinct URLs with 1 KB bodies: peak resident MB above idle')
  const rows = [['--memory-size', 'idle', '250k', '500k', '750k', '1M', 'peak / size', 'target']]
  for (const size of MEMORY_SIZES) {
    const { idle, peaks } = await manyUrls(rig, origin, size)
    const ratio = peaks.at(-1) / size
    if (ratio > 2) missed.push(`a million URLs in ${size}MB`)
    rows.push([`${size}MB`, whole(idle), ...peaks.map(whole), ratio.toFixed(2), '<= 2'])
  }
  printTable(rows)

  console.log(`\nA 1 GB body to a client that stalls for 5 s and then reads ${SLOW_RATE / MB} MB/s: resident MB`)
  const downloads = [['', 'idle', 'peak above idle', 'target']]
  for (const [name, path] of [
    ['with Content-Length', '/1g'],
    ['chunked', '/1g-unsized'],
  ]) {
    const { idle, peak } = await slowDownload(rig, origin, path)
    if (peak >= 100) missed.push(`a 1 GB body, ${name}`)
    downloads.push([name, whole(idle), whole(peak), '< 100'])
  }
  printTable(downloads)
  return missed
}
