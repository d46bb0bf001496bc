/** Seconds as a number, or text with a unit: `250ms`, `30s`, `5m`, `12h`, `30d`. */
export type Duration = number | string

/** Bytes as a number, or text with a unit: `512KB`, `16MB`, `2GB`. Units step by 1,024. */
export type Size = number | string

export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR

export const KB = 1024
export const MB = 1024 * KB

const DURATION_UNITS = new Map(Object.entries({ '': SECOND, ms: 1, s: SECOND, m: MINUTE, h: HOUR, d: DAY }))
const SIZE_UNITS = new Map(Object.entries({ '': 1, b: 1, kb: KB, mb: MB, gb: MB * KB, tb: MB * MB }))

function scaled(value: number | string, units: Map<string, number>): number | undefined {
  const match = /^(\d+(?:\.\d+)?) ?([a-z]*)$/.exec(String(value).trim())
  const unit = units.get(match?.[2] ?? '')
  if (!match || unit === undefined) return undefined
  const result = Math.round(Number(match[1]) * unit)
  return Number.isSafeInteger(result) ? result : undefined
}

/** In milliseconds. Units are lower case only, since `1M` could as well mean a month. */
export function parseDuration(value: Duration): number | undefined {
  return scaled(value, DURATION_UNITS)
}

export function parseSize(value: Size): number | undefined {
  return scaled(String(value).toLowerCase().replace('ib', 'b'), SIZE_UNITS)
}
