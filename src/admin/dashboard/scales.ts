import type { Window } from '../../insight/metrics/stats.ts'
import { latency, minuteOf } from './format.ts'

export interface Scale {
  /** Where a value is along the axis, from 0 to 100. */
  readonly place: (value: number) => number
  readonly ticks: readonly number[]
  readonly label: (tick: number) => string
}

const MINUTE = 60_000
const HOUR = 60 * MINUTE

const WINDOWS: Record<Window, { length: number; tickEvery: number }> = {
  '5m': { length: 5 * MINUTE, tickEvery: MINUTE },
  '1h': { length: HOUR, tickEvery: 15 * MINUTE },
  '24h': { length: 24 * HOUR, tickEvery: 6 * HOUR },
}

const between = (low: number, high: number, value: number) =>
  Math.round(Math.min(1, Math.max(0, (value - low) / (high - low))) * 10_000) / 100

export function timeScale(window: Window, end: number): Scale {
  const { length, tickEvery } = WINDOWS[window]
  const start = end - length
  // Ticks fall on round times of the viewer's clock.
  const offset = new Date(end).getTimezoneOffset() * MINUTE
  const first = Math.ceil((start - offset) / tickEvery) * tickEvery + offset
  const ticks = Array.from({ length: length / tickEvery }, (_, index) => first + index * tickEvery)
  return { place: (at) => between(start, end, at), ticks, label: minuteOf }
}

export function ratioScale(): Scale {
  return { place: (ratio) => between(0, 1, ratio), ticks: [0, 0.25, 0.5, 0.75, 1], label: (tick) => `${tick * 100}%` }
}

/** Logarithmic, since a hit and a miss are often a thousand times apart. */
export function latencyScale(values: readonly number[]): Scale {
  const powers = (values.length > 0 ? values : [1, 1000]).map((value) => Math.log10(Math.max(0.01, value)))
  const low = Math.floor(Math.min(...powers))
  const high = Math.max(low + 1, Math.ceil(Math.max(...powers)))
  const ticks = Array.from({ length: high - low + 1 }, (_, index) => 10 ** (low + index))
  return { place: (value) => between(low, high, Math.log10(value)), ticks, label: latency }
}
