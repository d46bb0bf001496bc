import { DAY, HOUR, KB, MB, MINUTE, SECOND } from '../../support/units.ts'

const TIME_UNITS = Object.entries({ d: DAY, h: HOUR, m: MINUTE, s: SECOND })

/** Milliseconds in their two largest units, such as `1h 5m`. */
export function timeText(length: number): string {
  if (length > 0 && length < SECOND) return `${Math.ceil(length)}ms`
  let rest = Math.round(length / SECOND) * SECOND
  const counted = TIME_UNITS.map(([name, unit]) => {
    const count = Math.floor(rest / unit)
    rest -= count * unit
    return count > 0 ? count + name : ''
  })
  const first = counted.findIndex(Boolean)
  return first < 0 ? '0s' : `${counted[first]} ${counted[first + 1] ?? ''}`.trim()
}

export function sizeText(bytes: number): string {
  if (bytes < KB) return `${bytes} byte${bytes === 1 ? '' : 's'}`
  return bytes < MB ? `${Number((bytes / KB).toFixed(1))} KB` : `${Number((bytes / MB).toFixed(1))} MB`
}

export function listText(items: readonly string[]): string {
  const last = items.at(-1) ?? ''
  if (items.length < 2) return last
  // Without the comma, clauses that have an "and" of their own would run together.
  return `${items.slice(0, -1).join(', ')}${items.some((item) => item.includes(' and ')) ? ',' : ''} and ${last}`
}

export function sentence(clause: string): string {
  return `${clause.charAt(0).toUpperCase()}${clause.slice(1)}.`
}
