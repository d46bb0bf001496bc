import type { Advice, Finding } from '../../insight/advice/advice.ts'
import { type Content, html } from './dom.ts'
import { fixList } from './fixes.ts'
import { counted, duration, latency } from './format.ts'
import { badge, code, empty, note } from './parts.ts'

export function adviceList({ findings, requests }: Advice): Content {
  if (requests === 0) return empty('No requests yet', 'Advice is drawn from the traffic that the gateway sees.')
  if (findings.length === 0)
    return empty('Nothing to advise', `No cause of misses stands out in ${counted(requests, 'request')}.`)
  return html('ol', { class: 'findings' }, findings.map(finding))
}

function finding({ cause, level, route, paths, summary, cost, evidence, fixes }: Finding): HTMLElement {
  const time = cost.originTime < 60_000 ? latency(cost.originTime) : duration(cost.originTime / 1000)
  return html(
    'li',
    { 'data-key': `${cause} ${route} ${paths}` },
    html(
      'div',
      { class: 'lead' },
      level === 'warning' ? badge('Warning', 'bad') : badge('Advice', 'info'),
      code(paths),
      route !== paths && note('on route ', code(route)),
      cost.originRequests > 0 &&
        html('span', { class: 'cost' }, `Cost the origin ${counted(cost.originRequests, 'request')} and ${time}`),
    ),
    html('h3', {}, summary),
    html(
      'ul',
      { class: 'evidence', 'aria-label': 'Evidence' },
      evidence.map((line) => html('li', {}, line)),
    ),
    fixList(fixes),
  )
}
