import { isUtf8 } from 'node:buffer'
import { fromResponse, toResponse } from '../../cache/web/messages.ts'
import { contentLength, type Fields } from '../../http/fields.ts'
import { allowsBody } from '../../http/status.ts'
import { discard, incompleteBody, isStream, NO_BYTES, readUpTo } from '../../support/bytes.ts'
import type { EncodedBody } from './trigger.ts'

/** Upper bounds for the JSON round a result, and round each name and value in it. */
const RESULT_OVERHEAD = 128
const FIELD_OVERHEAD = 16

export interface WholeReply {
  readonly head: Response
  readonly body: EncodedBody
}

interface Reading {
  readonly isHead: boolean
  /** For the result as JSON. */
  readonly limit: number
  readonly signal?: AbortSignal
}

/** A reply as a result can hold it, or `undefined` if it is too large. No more than the limit is read. */
export async function readWhole(
  response: Response,
  { isHead, limit, signal }: Reading,
): Promise<WholeReply | undefined> {
  const reply = await fromResponse(response)
  const isBodiless = isHead || !allowsBody(reply.status)
  if (isBodiless || signal?.aborted) discard(reply.body)
  signal?.addEventListener('abort', () => discard(reply.body))
  const bytes = isBodiless ? NO_BYTES : await readUpTo(reply.body, limit)
  if (isStream(bytes)) return void bytes.cancel()
  if (!isBodiless && (contentLength(reply.fields) ?? bytes.length) !== bytes.length)
    throw incompleteBody('its length is not the one declared')
  const { size, ...body } = encoded(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))
  return size + headSize(reply.fields) > limit ? undefined : { head: toResponse({ ...reply, body: null }), body }
}

/** As text if that loses nothing and is the smaller in JSON. */
function encoded(bytes: Buffer): EncodedBody & { size: number } {
  const base64Size = 4 * Math.ceil(bytes.length / 3)
  if (isUtf8(bytes)) {
    const text = bytes.toString()
    const size = Buffer.byteLength(JSON.stringify(text)) - '""'.length
    if (size <= base64Size) return { text, isBase64: false, size }
  }
  return { text: bytes.toString('base64'), isBase64: true, size: base64Size }
}

/** CloudFront's form has each name twice. */
function headSize(fields: Fields): number {
  const sizeOf = (text: string, index: number) => Buffer.byteLength(JSON.stringify(text)) * (index % 2 === 0 ? 2 : 1)
  return fields.reduce((total, text, index) => total + sizeOf(text, index) + FIELD_OVERHEAD, RESULT_OVERHEAD)
}
