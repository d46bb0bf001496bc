import { type CacheStatus, statusFields } from '../../http/cache-status.ts'
import { isNarrowed, isNotModified, notModifiedFields, passesIfRange } from '../../http/conditional.ts'
import { formatHttpDate } from '../../http/date.ts'
import { contentLength, type Fields, getField, withoutFields } from '../../http/fields.ts'
import type { HttpRequest, Reply } from '../../http/message.ts'
import { chooseCoding } from '../../http/negotiation.ts'
import { problemDocument } from '../../http/problem.ts'
import { type ByteRange, contentRange, multipartBody, parseRange } from '../../http/range.ts'
import { allowsBody } from '../../http/status.ts'
import { type ByteStream, isStream, sliceStream } from '../../support/bytes.ts'
import { randomHex } from '../../support/digest.ts'
import { SECOND } from '../../support/units.ts'
import { fileStream } from '../bodies/stored-body.ts'
import type { Encoding, Entry, Presentation } from '../entry.ts'
import type { Visit } from '../visit.ts'

export interface Delivery {
  readonly status: CacheStatus
  readonly now: number
  /** The origin's Age and unshared fields, for the one client whose request it answered. */
  readonly ownFields?: Fields | undefined
  /** Stands in for the body while that is still arriving. */
  readonly stream?: ByteStream | undefined
}

/** Answers a request from an entry. */
export function respond(visit: Visit, entry: Entry, delivery: Delivery): Reply {
  const { engine, request } = visit
  const { status, now, ownFields } = delivery
  const stream = delivery.stream ?? (entry.body instanceof Uint8Array ? undefined : fileStream(visit, entry))
  const { bornAt, freshUntil } = entry.terms
  const added = ownFields ? [...ownFields] : ['Age', String(Math.max(0, Math.floor((now - bornAt) / SECOND)))]
  const extra =
    engine.rules.browserTtl === undefined ? added : [...withoutFields(added, 'age'), 'Date', formatHttpDate(now)]
  extra.push(...statusFields(status, freshUntil - now))
  return tailor(entry, request, { extra, now, stream, cacheStatus: status })
}

export interface Tailoring {
  readonly extra: Fields
  readonly cacheStatus?: CacheStatus | undefined
  readonly now: number
  /** Stands in for a body that is not in memory. */
  readonly stream?: ByteStream | undefined
}

/** Cuts a whole reply to a request's method, codings, conditions and ranges (RFC 9110 §13.2.2). */
export function tailor(whole: Presentation, request: HttpRequest, tailoring: Tailoring): Reply {
  const { extra, now, stream, cacheStatus } = tailoring
  const { status, statusText } = whole
  const encoding = encodingFor(whole, request)
  const fields = encoding?.fields ?? whole.clientFields
  const content = stream ?? (whole.body as Uint8Array)

  if (status < 300 && isNarrowed(request.fields)) {
    if (isNotModified(request.fields, whole.validators, now)) {
      stream?.cancel()
      return { status: 304, fields: notModifiedFields(fields).concat(extra), body: null, cacheStatus }
    }
    const length = stream ? contentLength(whole.clientFields) : whole.body.length
    const ranges = length === undefined ? undefined : requestedRanges(whole, request, length, now)
    if (ranges && length !== undefined && (ranges.length < 2 || !stream)) {
      const part = partOf(whole.clientFields, content, length, ranges)
      return { ...part, fields: part.fields.concat(extra), cacheStatus }
    }
  }

  const isBodiless = request.method === 'HEAD' || !allowsBody(status)
  if (isBodiless) stream?.cancel()
  const body = isBodiless ? null : (encoding?.body ?? content)
  return { status, statusText, fields: fields.concat(extra), body, cacheStatus }
}

export function encodingFor({ encodings }: Presentation, request: HttpRequest): Encoding | undefined {
  return encodings.length > 0 ? chooseCoding(getField(request.fields, 'accept-encoding'), encodings) : undefined
}

/** Whether a request's ranges can be cut only from the whole body, not from a stream of it. */
export function needsWholeBody(entry: Entry, request: HttpRequest): boolean {
  const range = getField(request.fields, 'range')
  return range !== undefined && (range.includes(',') || contentLength(entry.clientFields) === undefined)
}

function requestedRanges(whole: Presentation, request: HttpRequest, length: number, now: number) {
  const range = getField(request.fields, 'range')
  if (range === undefined || whole.status !== 200 || request.method !== 'GET') return undefined
  return passesIfRange(request.fields, whole.validators, now) ? parseRange(range, length) : undefined
}

function partOf(whole: Fields, body: Uint8Array | ByteStream, length: number, ranges: readonly ByteRange[]): Reply {
  const [first] = ranges
  if (!first) {
    if (isStream(body)) body.cancel()
    const problem = problemDocument({
      status: 416,
      code: 'unsatisfiable-range',
      detail: `The body has ${length} bytes.`,
    })
    return { ...problem, fields: [...problem.fields, 'Content-Range', `bytes */${length}`] }
  }
  const fields = withoutFields(whole, 'content-length', 'content-range', 'content-md5', 'content-digest')
  if (ranges.length === 1 || isStream(body)) {
    const { start, end } = first
    fields.push('Content-Range', contentRange(first, length), 'Content-Length', String(end - start))
    return { status: 206, fields, body: isStream(body) ? sliceStream(body, start, end) : body.subarray(start, end) }
  }
  const boundary = randomHex(16)
  const parts = multipartBody(body, ranges, { boundary, contentType: getField(whole, 'content-type') })
  const framing = ['Content-Type', `multipart/byteranges; boundary=${boundary}`, 'Content-Length', String(parts.length)]
  return { status: 206, fields: withoutFields(fields, 'content-type').concat(framing), body: parts }
}
