import type { Miss, Stats } from '../../insight/metrics/stats.ts'
import { type Content, html } from './dom.ts'
import { count, latency, percent, sum } from './format.ts'
import { outcomeBar } from './headline.ts'
import { code, empty, note, table } from './parts.ts'
import { reasonInWords } from './reasons.ts'

export function routeTable({ routes }: Stats): Content {
  if (routes.length === 0) return empty('No requests yet', 'Send one through the gateway, and its route shows here.')
  return table({
    label: 'Routes',
    rows: routes,
    keyOf: ({ route }) => route,
    columns: [
      { title: 'Route', cell: ({ route }) => code(route) },
      { title: 'Requests', cell: ({ requests }) => count(requests), isFigure: true },
      { title: 'Hit ratio', cell: ({ hitRatio }) => percent(hitRatio), isFigure: true },
      { title: 'Saved', cell: ({ originSaved }) => percent(originSaved), isFigure: true },
      { title: 'p50', cell: (route) => latency(route.latency.p50), isFigure: true },
      { title: 'p95', cell: (route) => latency(route.latency.p95), isFigure: true },
      { title: 'p99', cell: (route) => latency(route.latency.p99), isFigure: true },
      { title: 'Errors', cell: ({ origin }) => count(sum(origin.errors)), isFigure: true },
      { title: 'Outcomes', cell: outcomeBar },
    ],
  })
}

/** A route's name is its methods, its host and its path. A path alone would not reach a route that has a host. */
function urlOf({ route, path }: Miss): string {
  const host = /^(?:\S+ )?([^/ ]+)\//.exec(route)?.[1]
  return host ? `http://${host}${path}` : path
}

export function missTable({ misses }: Stats): Content {
  if (misses.length === 0) return empty('No misses yet', 'The paths that most often go to the origin show here.')
  const link = (miss: Miss) =>
    html(
      'button',
      { type: 'button', class: 'link', 'data-explain': urlOf(miss), title: 'Explain this' },
      code(miss.path),
    )
  return table({
    label: 'Top misses',
    rows: misses,
    keyOf: ({ route, path, reason }) => `${route} ${path} ${reason}`,
    columns: [
      { title: 'Path and reason', cell: (miss) => [link(miss), note(reasonInWords(miss.reason))] },
      { title: 'Misses', cell: (miss) => count(miss.count), isFigure: true },
    ],
  })
}

const regions = new Intl.DisplayNames('en', { type: 'region' })
const countryName = (country: string) => (/^[A-Z]{2}$/.test(country) ? regions.of(country) : country)

export function countryTable({ countries }: Stats): Content {
  return table({
    label: 'Countries',
    rows: countries,
    keyOf: ({ country }) => country,
    columns: [
      { title: 'Country', cell: ({ country }) => countryName(country) },
      { title: 'Requests', cell: ({ requests }) => count(requests), isFigure: true },
      { title: 'Hit ratio', cell: ({ hitRatio }) => percent(hitRatio), isFigure: true },
    ],
  })
}
