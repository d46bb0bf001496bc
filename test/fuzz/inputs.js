// An input depends only on its parser, seed and number, so that one which killed a process can be made again.
// Each character stands for one byte.

import { seeded } from '../faults/random.js'

const KB = 1024
/** Long enough for quadratic work to take many seconds. */
const LONG = 256 * KB
const LONG_ONE_IN = 8
/** Inputs of many megabytes are slow even for a good parser. */
const FULL_ONE_IN = 400

const PIECES = [
  ...' \t\r\n\0"\'\\/,;:=&?#%*.-+_@|<>[]{}()$a0A9\x7f\x80\xa0\xff',
  ...['%2e', '%2F', '%ff', '..', '""', ', ', '\r\n', '-1', '1e999', '9007199254740993', '__proto__', 'null'],
  ...['\xc3\xa9', '\xe2\x80\xa8', '\xef\xbb\xbf', '\xed\xa0\x80'],
]

/** `unit` as often as fits in `length`, between `head` and `tail`. */
export function stretched([head, unit, tail = ''], length) {
  return head + unit.repeat(Math.max(0, (length - head.length - tail.length) / unit.length)) + tail
}

/** The samples as they are, then the inputs that once broke the parser, then mutations. */
export function inputFor({ samples, regressions = [], limit }, { seed, upToLimit }, number) {
  if (number < samples.length) return samples[number]
  const known = regressions[number - samples.length]
  if (known !== undefined) return Array.isArray(known) ? stretched(known, LONG) : known

  const { chance, pick, below } = randomFor(seed, number)
  const piece = () => {
    if (chance(0.5)) return pick(PIECES)
    const sample = pick(samples)
    const start = below(sample.length)
    return sample.slice(start, start + 1 + below(pick([2, 8, 64]))) || pick(PIECES)
  }
  const isLong = number % LONG_ONE_IN === 0
  let text = pick(samples)
  for (let edits = isLong ? below(2) : 1 + below(4); edits > 0; edits--) {
    const at = below(text.length + 1)
    const inserted = pick([piece, piece, () => '', () => String.fromCharCode(below(256))])()
    text = text.slice(0, at) + inserted + text.slice(at + pick([0, 0, 1, 1, below(8), text.length]))
  }
  if (!isLong) return text.slice(0, limit)

  // A pattern backtracks most when a long run nearly matches, so the end is often wrong or missing.
  const at = below(text.length + 1)
  const unit = chance(0.7) ? piece() : piece() + piece()
  const length = !upToLimit ? 32 * KB : number % FULL_ONE_IN === 0 ? limit : LONG
  return stretched(
    [text.slice(0, at), unit, pick([text.slice(at), text.slice(at), piece(), ''])],
    Math.min(length, limit),
  )
}

function randomFor(seed, number) {
  // Neighbouring seeds of a linear generator give related streams unless they are mixed first.
  const mixed = Math.imul(seed ^ Math.imul(number, 0x85ebca6b), 0xc2b2ae35)
  return seeded(mixed ^ (mixed >>> 15))
}
