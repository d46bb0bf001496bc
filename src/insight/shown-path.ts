import { pathOf } from '../http/address.ts'

const MAX_LENGTH = 200
const STATIC_FILE = /\.(m?js|css|map|wasm|woff2?|ttf|otf|png|jpe?g|gif|svg|webp|avif|ico)$/i
/** Sixteen letters and digits in a row with a digit among them, a UUID, or twenty letters. */
const LONG_RUN = /(?=[a-z_]*\d)[\w]{16}|[\da-f]{8}(-[\da-f]{4}){3}|[a-z]{20}/i
const ADDRESS = /@|%40/

/**
 * A target's path as it may be kept: with no query, and with `*` for each segment that could be a token or a mail
 * address. The result shares no memory with the target.
 */
export function shownPath(target: string): string {
  const segments = pathOf(target)
    .slice(0, 4 * MAX_LENGTH)
    .split('/')
  const path = segments.map((segment) => shownSegment(segment.split(';', 1)[0] as string)).join('/')
  return detached(path.length > MAX_LENGTH ? `${path.slice(0, MAX_LENGTH)}...` : path)
}

function shownSegment(segment: string): string {
  if (STATIC_FILE.test(segment)) return segment
  return ADDRESS.test(segment) || LONG_RUN.test(segment) || isMixed(segment) ? '*' : segment
}

/** Base64, which dashes may break into short runs. A slug has one case. */
function isMixed(segment: string): boolean {
  return segment.length >= 16 && [/[a-z]/, /[A-Z]/, /\d/].every((kind) => kind.test(segment.replace(/%../g, '')))
}

/** A copy. V8 keeps the whole of a string alive for as long as any slice of it is. */
export function detached(text: string): string {
  return JSON.parse(JSON.stringify(text))
}
