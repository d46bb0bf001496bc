import type { BodyFile, BodyFiles } from '../../backend/ports.ts'
import { fillFields } from '../../http/conditional.ts'
import { getField } from '../../http/fields.ts'
import { asStream, type ByteStream, discard, incompleteBody, sliceStream } from '../../support/bytes.ts'
import { ForeshoreError } from '../../support/errors.ts'
import type { Entry } from '../entry.ts'
import { forget } from '../fetching/keeping.ts'
import { askUpstream } from '../fetching/witness.ts'
import type { Visit } from '../visit.ts'
import type { Refetch } from './feed.ts'

const IDENTIFYING_FIELDS = ['etag', 'last-modified', 'content-length', 'content-encoding', 'content-type']

/** The client already has the head of `entry`, so only a reply that would have the same head can continue it. */
export function refetcher(visit: Visit, entry: Entry): Refetch {
  const { request, upstream, caller } = visit
  return async () => {
    if (upstream.once) throw incompleteBody('the rest of it could not be fetched again')
    const whole = { ...request, fields: fillFields(request.fields, undefined) }
    const reply = await askUpstream(visit, whole, { cancellation: caller.cancellation })
    // A stored reply has a length even if the origin sent none.
    const agrees = (name: string) =>
      getField(reply.fields, name) === getField(entry.fields, name) ||
      (name === 'content-length' && !getField(reply.fields, name))
    if (reply.status === entry.status && IDENTIFYING_FIELDS.every(agrees)) return reply.body
    discard(reply.body)
    throw incompleteBody('it changed at the origin while a slow client was reading it')
  }
}

/**
 * Part of an entry's file. If the file turns out to be damaged the entry is dropped, and the client carries on from
 * the origin, provided that it has had nothing yet or a strong ETag shows the body to be the same.
 */
export function fileStream(visit: Visit, entry: Entry, start = 0, end = entry.body.length): ByteStream {
  const { node, report } = visit.engine
  let source: ByteStream | undefined
  let offset = start
  let state: 'file' | 'origin' | 'cancelled' = 'file'

  const readOn = async () => {
    source ??= (node.files as BodyFiles).read(entry.body as BodyFile, start, end)
    const chunk = await source.read()
    offset += chunk?.length ?? 0
    return chunk
  }
  const recover = async (cause: unknown) => {
    if (state !== 'file') throw cause
    state = 'origin'
    forget(visit, entry)
    report(new ForeshoreError('store-failed', 'A body could not be read from the disk tier', { cause }))
    if (offset > start && !getField(entry.fields, 'etag')?.startsWith('"'))
      throw incompleteBody('its file is damaged', cause)
    const rest = asStream(await refetcher(visit, entry)())
    source = sliceStream(rest, offset, end)
    if (state !== 'origin') source.cancel()
    return readOn()
  }
  return {
    read: () => readOn().catch(recover),
    cancel() {
      state = 'cancelled'
      source?.cancel()
    },
    slice: (from, to) => fileStream(visit, entry, start + from, start + to),
  }
}
