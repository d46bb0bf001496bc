import { DAY, HOUR, KB, MB, MINUTE, SECOND } from '../../support/units.ts'

const MAX_LISTED = 4

export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString('en-US')} ${count === 1 ? one : many}`
}

/** Such as `a, b and c`. */
export function listed(items: readonly string[]): string {
  const rest = items.length - MAX_LISTED
  const shown = rest > 1 ? [...items.slice(0, MAX_LISTED), `${rest} more`] : items
  return shown.length < 2 ? shown.join('') : `${shown.slice(0, -1).join(', ')} and ${shown.at(-1)}`
}

/** Milliseconds, exactly, as a config has them. */
export function writtenDuration(duration: number): string {
  const units = Object.entries({ d: DAY, h: HOUR, m: MINUTE, s: SECOND })
  const [unit, length] = units.find(([, each]) => duration >= each && duration % each === 0) ?? ['ms', 1]
  return `${duration / length}${unit}`
}

function rounded(amount: number, units: Record<string, number>): string {
  const all = Object.entries(units)
  const [unit, size] = all.find(([, each]) => amount >= each) ?? (all.at(-1) as [string, number])
  const figure = amount / size
  return `${Number(figure.toFixed(figure < 10 && size > 1 ? 1 : 0))} ${unit}`
}

export function roughTime(duration: number): string {
  return rounded(duration, { d: DAY, h: HOUR, min: MINUTE, s: SECOND, ms: 1 })
}

export function roughSize(bytes: number): string {
  return rounded(bytes, { GB: KB * MB, MB, KB, bytes: 1 })
}
