import { fromWebStream, isStream, readUpTo } from '../support/bytes.ts'
import { ForeshoreError } from '../support/errors.ts'
import { decodeText } from '../support/text.ts'
import { MB } from '../support/units.ts'

/** The sitemap protocol's limit, before and after unpacking. */
export const MAX_DOCUMENT = 50 * MB

/** Twice the URLs that a run may have, to leave room for comments. */
const MAX_LINES = 1_000_000

export function unreadable(message: string): ForeshoreError {
  return new ForeshoreError('invalid-warm', message)
}

/** The text of a list or a sitemap, which may be packed with gzip, and in UTF-8 or UTF-16. */
export async function textOf(bytes: Uint8Array): Promise<string> {
  let plain = bytes
  // Twice, because a server may compress a .gz file again.
  for (let layer = 0; layer < 2 && plain[0] === 0x1f && plain[1] === 0x8b; layer++) plain = await unpacked(plain)
  return decodeText(plain, unreadable)
}

/** Those that are not empty. They are counted, since a short line takes many times its size in memory. */
export function linesOf(text: string): string[] {
  const lines: string[] = []
  for (const [line] of text.matchAll(/[^\r\n]+/g)) {
    if (lines.push(line) > MAX_LINES) throw unreadable(`it has more than ${MAX_LINES} lines`)
  }
  return lines
}

async function unpacked(bytes: Uint8Array): Promise<Uint8Array> {
  const stream = new Blob([bytes as Uint8Array<ArrayBuffer>]).stream().pipeThrough(new DecompressionStream('gzip'))
  const whole = await readUpTo(fromWebStream(stream), MAX_DOCUMENT).catch(() => {
    throw unreadable('its gzip data is damaged')
  })
  if (!isStream(whole)) return whole
  whole.cancel()
  throw unreadable('it is larger than 50 MB when unpacked')
}
