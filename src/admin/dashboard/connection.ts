// The status in the top bar, and the banner that says when the figures are old.

import type { Answer } from './client.ts'
import { byId } from './dom.ts'
import { moment } from './format.ts'
import { badge, type Tone } from './parts.ts'
import { update } from './update.ts'

interface Status {
  readonly label: string
  readonly tone: Tone
  readonly banner?: string
  readonly isOld?: boolean
}

export function connectionStatus(): (stats: Answer<unknown>, readiness: Answer<{ status: string }>) => void {
  let heardAt: number | undefined
  return (stats, readiness) => {
    const { label, tone, banner = '', isOld = false } = statusOf(stats, readiness)
    if (!isOld) heardAt = Date.now()
    const age = heardAt === undefined ? '' : ` What you see is from ${moment(heardAt)}.`
    update(byId('status'), badge(label, tone))
    update(byId('banner-text'), isOld ? `${banner}${age} This page keeps trying.` : banner)
    byId('banner').className = `banner ${tone}`
    byId('banner').hidden = !banner
    byId('retry').hidden = !isOld
    byId('main').toggleAttribute('data-old', isOld)
  }
}

function statusOf(stats: Answer<unknown>, readiness: Answer<{ status: string }>): Status {
  if (stats.kind === 'unreachable') return { label: 'Offline', tone: 'bad', banner: stats.detail, isOld: true }
  if (stats.kind === 'refused' && stats.status !== 404) {
    return { label: 'Error', tone: 'bad', banner: `The counts could not be read: ${stats.detail}`, isOld: true }
  }
  if (readiness.kind === 'refused') {
    return { label: 'Stopping', tone: 'warn', banner: 'The gateway is finishing its requests, and takes no new ones.' }
  }
  if (readiness.kind === 'data' && readiness.data.status === 'degraded') {
    const banner =
      'The gateway is cut off from its coordinator. It still serves, but may miss purges, and locks may fail.'
    return { label: 'Degraded', tone: 'warn', banner }
  }
  return { label: 'Live', tone: 'good' }
}
