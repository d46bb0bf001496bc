import { hasValidator, matchesWeakly } from './conditional.ts'
import { contentLength, type Fields, fieldLines, filterFields, getField, hasField } from './fields.ts'

/** The stored bytes depend on these, so a reply without content does not change them (RFC 9111 §3.2). */
const TIED_TO_CONTENT = /^(etag|content-(length|encoding|range|md5|digest))$/

/** Stored fields, brought up to date by a 304 or by the reply to a HEAD (RFC 9111 §3.2). */
export function updatedFields(stored: Fields, newer: Fields): Fields {
  const incoming = filterFields(newer, (name) => !TIED_TO_CONTENT.test(name))
  // The old Date and Age must go even if nothing replaces them, or the renewed reply would be born old.
  const replaced = new Set(['date', 'age'])
  for (const [name] of fieldLines(incoming)) replaced.add(name.toLowerCase())
  return [...filterFields(stored, (name) => !replaced.has(name)), ...incoming]
}

/**
 * Whether a 304 speaks of the stored reply whose validators were sent (RFC 9111 §4.3.4). Tags are compared weakly,
 * because servers that compress often weaken the tag of the 200 and not that of the 304.
 */
export function isConfirmedBy304(stored: Fields, notModified: Fields): boolean {
  const storedTag = getField(stored, 'etag')
  const newTag = getField(notModified, 'etag')
  if (storedTag !== undefined && newTag !== undefined) return matchesWeakly(storedTag, newTag)
  return agreesOn('last-modified', stored, notModified) || !hasField(stored, 'last-modified')
}

/** Whether a 200 to a HEAD describes the stored reply (RFC 9111 §4.3.5), with at least one validator to show it. */
export function isConfirmedByHead(stored: Fields, storedLength: number, head: Fields): boolean {
  return (
    hasValidator(head) &&
    agreesOn('etag', stored, head) &&
    agreesOn('last-modified', stored, head) &&
    (contentLength(head) ?? storedLength) === storedLength
  )
}

function agreesOn(name: string, stored: Fields, newer: Fields): boolean {
  const value = getField(newer, name)
  return value === undefined || value === getField(stored, name)
}
