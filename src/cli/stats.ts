import { isInTrouble, type Percentiles, type Stats, type Traffic } from '../insight/metrics/stats.ts'
import { shown } from '../support/schema.ts'
import { KB, MINUTE, SECOND } from '../support/units.ts'
import { ADMIN_FLAGS, ADMIN_FLAGS_HELP, callAdmin, notAGateway } from './admin-client.ts'
import { type Command, parseFlags, usageError } from './command.ts'
import { indented, safe, type Terminal, table, terminalOf } from './terminal.ts'

const DEADLINE = 15 * SECOND
const MAX_ROWS = 10

export const stats: Command = {
  help: `Usage: foreshore stats [flags]

Prints what a running gateway has done since it started: its hit ratio and latency, its busiest routes, its commonest
misses, and any upstream in trouble. With --json it prints everything that the dashboard has.

${ADMIN_FLAGS_HELP}

Example:
  foreshore stats --json | jq .total.hitRatio`,

  async run(args) {
    const { flags, positionals } = parseFlags(args, ADMIN_FLAGS)
    if (positionals.length > 0) throw usageError(`${shown(positionals[0])} is not expected; stats takes only flags`)
    const response = await callAdmin(flags, { route: 'stats', method: 'GET', signal: AbortSignal.timeout(DEADLINE) })
    const figures = (await response.json().catch(() => undefined)) as Stats | undefined
    if (!figures?.total?.outcomes) throw notAGateway()
    console.log(flags.json ? JSON.stringify(figures) : report(figures, terminalOf()))
    return 0
  },
}

function report(figures: Stats, terminal: Terminal): string {
  const { total, now, since, processes, routes, misses, upstreams, locks } = figures
  const { bold, dim, red } = terminal
  const span = `in ${timeSpan(now - since)}${processes > 1 ? `, over ${processes} workers` : ''}`
  const section = (title: string, columns: string[], rows: string[][], alignRight: number[]) => {
    const rest = rows.length > MAX_ROWS ? [dim(`and ${rows.length - MAX_ROWS} more, in --json`)] : []
    const lines = table([columns.map(dim), ...rows.slice(0, MAX_ROWS)], { alignRight })
    return rows.length > 0 ? ['', bold(title), ...indented([...lines, ...rest])] : []
  }
  const troubled = upstreams.filter(({ state }) => isInTrouble(state))
  return [
    bold(`${total.requests === 1 ? '1 request' : `${count(total.requests)} requests`} ${span}`),
    ...(total.requests > 0 ? indented(table(overview(figures), { width: terminal.width - 2 })) : []),
    ...section(
      'Routes',
      ['Route', 'Requests', 'Hit ratio', 'Origin saved', 'p50', 'p99', 'Origin errors'],
      routes.map((each) => [safe(each.route), ...columnsOf(each)]),
      [1, 2, 3, 4, 5, 6],
    ),
    ...section(
      'Top misses',
      ['Count', 'Reason', 'Path'],
      misses.map((miss) => [count(miss.count), safe(miss.reason), safe(miss.path)]),
      [0],
    ),
    ...section(
      'Upstreams in trouble',
      ['State', 'Target', 'Route'],
      troubled.map(({ state, target, route }) => [red(safe(state)), safe(target), safe(route)]),
      [],
    ),
    ...section(
      'Held locks',
      ['Name', 'Expires in', 'Waiters'],
      (locks.held ?? []).map((lock) => [safe(lock.name), timeSpan(lock.expiresAt - now), count(lock.waiters)]),
      [1, 2],
    ),
    ...(misses.length > 0 ? ['', dim('For the causes, run foreshore explain PATH or foreshore advise.')] : []),
  ].join('\n')
}

function overview({ total, memory, evictions }: Stats): string[][] {
  const evicted = evictions.memory ? `, ${count(evictions.memory)} evicted` : ''
  const sent = `${count(total.origin.requests)} sent to the origin`
  return [
    ['Hit ratio', `${percent(total.hitRatio)} (${listed(total.outcomes)})`],
    ['Origin saved', `${percent(total.originSaved)} (${sent}, ${count(errorsOf(total))} failed)`],
    ['Latency', spread(total.latency)],
    ['Origin latency', spread(total.origin.latency)],
    ['Sent', `${size(total.bytes.cache)} from the cache, ${size(total.bytes.origin)} from the origin`],
    ['Memory', `${size(memory.bytes)} of ${size(memory.capacity)}, ${count(memory.keys)} keys${evicted}`],
    ...(Object.keys(total.limits).length > 0 ? [['Rate limits', listed(total.limits)]] : []),
  ]
}

function columnsOf(traffic: Traffic): string[] {
  const { requests, hitRatio, originSaved, latency } = traffic
  const shares = [hitRatio, originSaved].map(percent)
  return [count(requests), ...shares, time(latency.p50), time(latency.p99), count(errorsOf(traffic))]
}

const errorsOf = ({ origin }: Traffic) => Object.values(origin.errors).reduce((sum, each) => sum + each, 0)
const count = (number: number) => number.toLocaleString('en-US')
const percent = (ratio: number | null) => (ratio === null ? '-' : `${(ratio * 100).toFixed(1)}%`)
const spread = ({ p50, p95, p99 }: Percentiles) => `p50 ${time(p50)}, p95 ${time(p95)}, p99 ${time(p99)}`

function listed(counts: Readonly<Record<string, number>>): string {
  const some = Object.entries(counts).filter(([, number]) => number > 0)
  return some.map(([name, number]) => `${count(number)} ${safe(name)}`).join(', ')
}

function time(milliseconds: number | null): string {
  if (milliseconds === null) return '-'
  const [number, unit] = milliseconds < SECOND ? [milliseconds, 'ms'] : [milliseconds / SECOND, 's']
  return `${Number(number.toPrecision(2))} ${unit}`
}

function timeSpan(milliseconds: number): string {
  const minutes = Math.floor(milliseconds / MINUTE)
  if (minutes < 2) return `${Math.max(0, Math.round(milliseconds / SECOND))} s`
  if (minutes < 120) return `${minutes} min`
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)} h` : `${Math.floor(minutes / 60 / 24)} days`
}

function size(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log(Math.max(1, bytes)) / Math.log(KB)))
  return `${Number((bytes / KB ** power).toFixed(1))} ${['B', 'KB', 'MB', 'GB', 'TB'][power]}`
}
