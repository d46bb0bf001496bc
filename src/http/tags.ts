import { parseList, Token } from 'structured-headers'
import { latin1Bytes, utf8Text } from '../support/text.ts'
import { type Fields, getField, listMembers, trimSpace } from './fields.ts'

export const MAX_TAGS = 1000
export const MAX_TAG_LENGTH = 1024

/**
 * A reply's tags, from Cache-Tag, Surrogate-Key and Cache-Groups (RFC 9875), with `extra`. Past the limits the answer
 * is `undefined`: a reply stored with only some of its tags would outlive a purge of the others.
 */
export function replyTags(fields: Fields, extra: readonly string[]): readonly string[] | undefined {
  const named = [
    ...(getField(fields, 'cache-tag')?.split(',').map(trimSpace) ?? []),
    // Repeated lines are joined by a comma and a space.
    ...(getField(fields, 'surrogate-key')?.split(/,?[ \t]+/) ?? []),
    ...cacheGroups(getField(fields, 'cache-groups')),
  ].filter((tag) => tag !== '')
  if (named.length === 0) return extra
  const tags = [...new Set([...extra, ...named.map(asUnicode)])]
  return tags.length <= MAX_TAGS && tags.every((tag) => tag.length <= MAX_TAG_LENGTH) ? tags : undefined
}

function cacheGroups(value: string | undefined): string[] {
  if (value === undefined) return []
  try {
    return parseList(value).flatMap(([item]) => (typeof item === 'string' || item instanceof Token ? [`${item}`] : []))
  } catch {
    // A tag read loosely can only make a purge reach further.
    return listMembers(value).map((member) => member.replaceAll('"', ''))
  }
}

/** Purges name tags as Unicode text, while a field holds bytes: UTF-8 if they read as that, and otherwise Latin-1. */
function asUnicode(bytes: string): string {
  return /[\x80-\xff]/.test(bytes) ? (utf8Text(latin1Bytes(bytes)) ?? bytes) : bytes
}
