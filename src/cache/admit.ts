import { fillFields } from '../http/conditional.ts'
import { formatHttpDate } from '../http/date.ts'
import { contentLength, type Fields, filterFields, getField, hasField } from '../http/fields.ts'
import type { Timing } from '../http/freshness.ts'
import type { Reply } from '../http/message.ts'
import { allowsBody } from '../http/status.ts'
import type { Storable } from '../http/storability.ts'
import { type ByteStream, concat, discard, incompleteBody, isStream, NO_BYTES } from '../support/bytes.ts'
import { within } from '../support/clock.ts'
import { SECOND } from '../support/units.ts'
import type { Entry } from './entry.ts'
import { markUncacheable, retire, store } from './keeping.ts'
import { type Draft, entryOf, needsPolish, polished, withBody } from './presentation.ts'
import { type Refetch, SharedBody } from './shared-body.ts'
import { ask } from './upstream.ts'
import type { Visit } from './visit.ts'

/** How long the first clients wait for a whole body, so that they too get its ETag and compressed forms. */
const POLISH_WAIT = 2 * SECOND

/** A reply that may be shared. */
export interface Admitted {
  /** Without its body, if that is still arriving. */
  readonly entry: Entry
  readonly arriving: Arriving | undefined
  readonly ownFields: Fields
  /** It is stored, or will be if it arrives whole. */
  readonly stored: boolean
}

export interface Arriving {
  readonly body: SharedBody
  /** The reader of the client whose request was forwarded. It must be read or cancelled. */
  readonly own: ByteStream
  /** The finished entry, if the body arrives whole. It never rejects. */
  readonly finished: Promise<Entry | undefined>
}

export interface Admission extends Timing {
  readonly verdict: Storable
  readonly position: number
  readonly serial: number
  /** The entry that it is to replace. */
  readonly stale?: Entry | undefined
  /** The entry that a 304 or a HEAD has confirmed. */
  readonly renews?: Entry | undefined
}

/** Takes in a reply that `storability` accepted: stores it once it is whole, and lets clients read it meanwhile. */
export async function admit(visit: Visit, reply: Reply, admission: Admission): Promise<Admitted> {
  const { node, rules, deadline, report } = visit.engine
  const isOwn = (name: string) => name === 'age' || admission.verdict.unsharedFields.includes(name)
  const ownFields = filterFields(reply.fields, isOwn)
  const draft = draftOf(visit, reply, admission, isOwn)
  const length = contentLength(reply.fields)
  let stored = true

  const finish = async (body: Uint8Array): Promise<Entry> => {
    let entry = entryOf(visit, withBody(draft, body))
    if (needsPolish(visit, entry)) entry = await polished(visit, entry, admission.renews)
    stored = store(visit, entry)
    return entry
  }

  if (!allowsBody(reply.status)) discard(reply.body)
  if (!isStream(reply.body) || !allowsBody(reply.status)) {
    // Copied, since it may be a view of a socket's buffer.
    const body = admission.renews?.body ?? (reply.body instanceof Uint8Array ? concat([reply.body]) : NO_BYTES)
    if (allowsBody(reply.status) && (length ?? body.length) !== body.length) {
      throw incompleteBody('its length is not the one declared')
    }
    return { entry: await finish(body), arriving: undefined, ownFields, stored }
  }

  const head = entryOf(visit, draft)
  const body = new SharedBody(reply.body, { length, limit: rules.maxEntrySize, budget: node.fillBudget, deadline })
  const own = body.open(refetcher(visit, head)) as ByteStream
  const finished = body.ending
    .then((ending) => {
      if (ending === 'too-large') {
        markUncacheable(visit)
        retire(visit, admission.stale)
      }
      return ending instanceof Uint8Array ? finish(ending) : undefined
    })
    .catch((error) => void report(error))
  visit.caller.waitUntil?.(finished)

  const whole = needsPolish(visit, head) ? await within(node.clock, POLISH_WAIT, finished) : undefined
  if (whole) {
    own.cancel()
    return { entry: whole, arriving: undefined, ownFields, stored }
  }
  stored = node.purges.judge(head, head.position).kind !== 'purged'
  return { entry: head, arriving: { body, own, finished }, ownFields, stored }
}

function draftOf({ request }: Visit, reply: Reply, admission: Admission, isOwn: (name: string) => boolean): Draft {
  const { verdict, renews, position, serial, requestedAt, receivedAt } = admission
  const shared = filterFields(reply.fields, (name) => !isOwn(name) && name !== 'x-cache')
  // RFC 9110 §6.6.1.
  if (!hasField(shared, 'date')) shared.push('Date', formatHttpDate(receivedAt))
  const { host, target } = request
  const { status, statusText } = reply
  // Sliced, because an array that grew by pushing has room to spare.
  const fields = shared.slice()
  const { terms, vary, tags } = verdict
  const body = renews?.body ?? NO_BYTES
  return {
    reply: { host, target, tags, position, requestedAt, receivedAt, status, statusText, fields, body, terms },
    vary,
    serial,
  }
}

const IDENTIFYING_FIELDS = ['etag', 'last-modified', 'content-length', 'content-encoding', 'content-type']

/** The client already has the head of `entry`, so only a reply that would have the same head can continue it. */
export function refetcher({ engine, request, upstream, caller }: Visit, entry: Entry): Refetch {
  return async () => {
    if (upstream.once) throw incompleteBody('the client fell too far behind')
    const whole = { ...request, fields: fillFields(request.fields, undefined) }
    const reply = await ask(upstream, whole, { cancellation: caller.cancellation }, engine.deadline)
    const agrees = (name: string) => getField(reply.fields, name) === getField(entry.fields, name)
    if (reply.status === entry.status && IDENTIFYING_FIELDS.every(agrees)) return reply.body
    discard(reply.body)
    throw incompleteBody('it changed at the origin while a slow client was reading it')
  }
}
