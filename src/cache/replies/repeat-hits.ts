import type { CacheStatus } from '../../http/cache-status.ts'
import { isNarrowed } from '../../http/conditional.ts'
import type { Fields } from '../../http/fields.ts'
import type { Reply, SharedHead } from '../../http/message.ts'
import { SECOND } from '../../support/units.ts'
import type { Entry } from '../entry.ts'
import type { Visit } from '../visit.ts'
import { encodingFor, respond } from './respond.ts'

const MAX_HEADS = 512
const FROM_MEMORY: CacheStatus = { outcome: 'HIT', detail: 'memory' }

/** By the stored fields from which each was made. It keeps no entry alive, and of bodies only a listener's copies of small ones. */
const heads = new Map<Fields, SharedHead & { readonly from: number; readonly until: number; readonly terms: object }>()

/** Answers from a fresh entry in memory. Whole replies share one head until its Age, ttl or Date would change. */
export function respondFromMemory(visit: Visit, entry: Entry, now: number): Reply {
  const { request } = visit
  const { status, statusText, terms } = entry
  if (status !== 200 || request.method !== 'GET' || isNarrowed(request.fields)) {
    return respond(visit, entry, { status: FROM_MEMORY, now })
  }
  const encoding = encodingFor(entry, request)
  const stored = encoding?.fields ?? entry.clientFields
  let head = heads.get(stored)
  if (head?.terms !== terms || now < head.from || now >= head.until) {
    const { fields } = respond(visit, entry, { status: FROM_MEMORY, now })
    const untilNext = (start: number) => SECOND - ((((now - start) % SECOND) + SECOND) % SECOND)
    const until = now + Math.min(untilNext(terms.bornAt), untilNext(terms.freshUntil), untilNext(0))
    head = { fields, madeBy: undefined, made: undefined, from: now, until, terms }
    if (heads.size >= MAX_HEADS) heads.clear()
    heads.set(stored, head)
  }
  const body = encoding?.body ?? (entry.body as Uint8Array)
  return { status, statusText, fields: head.fields, body, cacheStatus: FROM_MEMORY, head }
}
