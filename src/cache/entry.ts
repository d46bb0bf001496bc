import type { BodyFile } from '../backend/ports.ts'
import type { Validators } from '../http/conditional.ts'
import type { Fields } from '../http/fields.ts'
import type { Timing } from '../http/freshness.ts'
import type { Terms } from '../http/storability.ts'
import type { Variant } from '../http/vary.ts'
import type { Subject } from './purging/purge-index.ts'

/** A reply as it is stored, in any tier. */
export interface StoredReply extends Omit<Subject, 'serial'>, Timing {
  readonly status: number
  readonly statusText: string | undefined
  /** The origin's fields that may be shared, without Age. */
  readonly fields: Fields
  readonly body: Uint8Array | BodyFile
  readonly terms: Terms
  /** The position of the purge log before its fetch began. */
  readonly position: number
}

export interface Encoding {
  readonly coding: string
  readonly fields: Fields
  readonly body: Uint8Array
}

/** A reply that is ready to send, whole or in part. */
export interface Presentation {
  readonly status: number
  readonly statusText: string | undefined
  /** The fields for clients, short of those that change with each request. */
  readonly clientFields: Fields
  readonly body: Uint8Array | BodyFile
  readonly validators: Validators
  readonly encodings: readonly Encoding[]
}

/** A stored reply in memory, with everything worked out that a hit needs. */
export interface Entry extends StoredReply, Presentation {
  readonly variant: Variant
  /** Orders this process's fetches by their start. 0 for an entry that was read from a store. */
  readonly serial: number
  /** It could be reused when it was fetched. Nothing is gained by queueing for a reply that never can. */
  readonly wasReusable: boolean
  /** A soft purge shortens them. */
  terms: Terms
  /** The purge log has been applied to it up to here. */
  checkedTo: number
}

/** Whether the fetch of `a` began after that of `b`. */
export function isNewer(a: Entry, b: Entry): boolean {
  return a.serial > 0 && b.serial > 0 ? a.serial > b.serial : a.requestedAt > b.requestedAt
}

// Measured on 64-bit V8: the objects of an entry, the two behind each buffer, and a string's header and array slot.
const ENTRY_OVERHEAD = 640
const BUFFER_OVERHEAD = 320
const STRING_OVERHEAD = 32

function sizeOfTexts(texts: readonly (string | null)[]): number {
  let size = 0
  for (const text of texts) size += STRING_OVERHEAD + (text?.length ?? 0)
  return size
}

/** The bytes of memory that an entry takes. */
export function sizeOf(entry: Entry): number {
  let size = ENTRY_OVERHEAD + BUFFER_OVERHEAD + entry.host.length + entry.target.length
  if (entry.body instanceof Uint8Array) size += entry.body.length
  size += sizeOfTexts(entry.fields) + sizeOfTexts(entry.tags)
  size += sizeOfTexts(entry.variant.names) + sizeOfTexts(entry.variant.values)
  if (entry.clientFields !== entry.fields) size += sizeOfTexts(entry.clientFields)
  for (const { fields, body } of entry.encodings) size += BUFFER_OVERHEAD + body.length + sizeOfTexts(fields)
  return size
}
