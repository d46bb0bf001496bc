import { SECOND } from '../support/units.ts'
import { parseHttpDate } from './date.ts'
import { type Fields, filterFields, getField, hasField, withoutFields } from './fields.ts'
import { dateOf } from './freshness.ts'

/** What a client's conditions are tested against, read once when a reply is stored. */
export interface Validators {
  readonly etag: string | undefined
  /** Last-Modified, or Date in its absence (RFC 9111 §4.3.2). */
  readonly modifiedAt: number
  /** Last-Modified is a second or more before Date, which makes it a strong validator (RFC 9110 §8.8.2.2). */
  readonly strongDate: boolean
}

export function validatorsOf(fields: Fields, receivedAt: number): Validators {
  const date = dateOf(fields, receivedAt)
  const lastModified = parseHttpDate(getField(fields, 'last-modified'), receivedAt)
  return {
    etag: getField(fields, 'etag'),
    modifiedAt: lastModified ?? date,
    strongDate: lastModified !== undefined && date - lastModified >= SECOND,
  }
}

export function hasValidator(fields: Fields): boolean {
  return hasField(fields, 'etag') || hasField(fields, 'last-modified')
}

function opaqueTag(etag: string): string {
  return etag.startsWith('W/') ? etag.slice(2) : etag
}

/** RFC 9110 §8.8.3.2. */
export function matchesWeakly(a: string, b: string): boolean {
  return opaqueTag(a) === opaqueTag(b)
}

export function weakened(etag: string): string {
  return `W/${opaqueTag(etag)}`
}

// An entity tag has no escapes, so the usual list rules would misread one that ends in a backslash.
const ENTITY_TAGS = /(?:W\/)?"[^"]*"|[^\s,]+/g

/** Whether a GET or HEAD is to be answered with 304 (RFC 9110 §13.2.2). */
export function isNotModified(requestFields: Fields, { etag, modifiedAt }: Validators, now: number): boolean {
  const noneMatch = getField(requestFields, 'if-none-match')
  if (noneMatch === '*') return true
  if (noneMatch !== undefined) {
    return etag !== undefined && (noneMatch.match(ENTITY_TAGS) ?? []).some((tag) => matchesWeakly(tag, etag))
  }
  const since = parseHttpDate(getField(requestFields, 'if-modified-since'), now)
  return since !== undefined && modifiedAt <= since
}

/** Whether a Range is to be honoured: If-Range is absent or is a strong match (RFC 9110 §13.1.5). */
export function passesIfRange(requestFields: Fields, validators: Validators, now: number): boolean {
  const condition = getField(requestFields, 'if-range')
  if (condition === undefined) return true
  if (condition.startsWith('"')) return condition === validators.etag
  return validators.strongDate && parseHttpDate(condition, now) === validators.modifiedAt
}

/** Conditions that only an origin may evaluate (RFC 9111 §4.3.2). */
export function hasOriginOnlyCondition(requestFields: Fields): boolean {
  return hasField(requestFields, 'if-match') || hasField(requestFields, 'if-unmodified-since')
}

export const NARROWING_FIELDS = ['if-none-match', 'if-modified-since', 'range', 'if-range']

/** Whether a request would settle for less than the whole reply. */
export function isNarrowed(requestFields: Fields): boolean {
  return NARROWING_FIELDS.some((name) => hasField(requestFields, name))
}

/** A request for the whole reply, conditional only on the validators of `stored` (RFC 9111 §4.3.1). */
export function fillFields(requestFields: Fields, stored: Fields | undefined): Fields {
  const fields = withoutFields(requestFields, ...NARROWING_FIELDS)
  const etag = stored && getField(stored, 'etag')
  const lastModified = stored && getField(stored, 'last-modified')
  if (etag !== undefined) fields.push('If-None-Match', etag)
  if (lastModified !== undefined) fields.push('If-Modified-Since', lastModified)
  return fields
}

const DESCRIBES_CONTENT = /^content-(type|length|encoding|language|range|md5|digest)$/

/** The fields of a 304 that stands for a reply with these (RFC 9110 §15.4.5). */
export function notModifiedFields(fields: Fields): string[] {
  return filterFields(fields, (name) => !DESCRIBES_CONTENT.test(name))
}
