import * as v from 'valibot'
import { type Clock, systemClock } from '../support/clock.ts'
import { oneOf, size } from '../support/schema.ts'
import { KB, type Size } from '../support/units.ts'

export const memorySize = v.pipe(size, v.minValue(64 * KB, 'bytes is too little; write at least "64KB"'))
export const whenCutOff = oneOf('serve', 'revalidate')
export const clock = v.optional(
  v.custom<Clock>((input) => typeof Object(input).after === 'function', 'is not a clock'),
  () => systemClock,
)

/** What every backend that several processes can share has. */
export interface FleetOptions {
  /** The bound on entries in this process's memory. Default `256MB`. */
  memorySize?: Size
  /** What a node does while it cannot hear of purges: go on serving (the default), or ask the origin every time. */
  whenCutOff?: 'serve' | 'revalidate'
  /** For tests: see `manualClock` in `foreshore/testing`. Leases and calls to the backend keep to real time. */
  clock?: Clock
}

export const fleetEntries = {
  memorySize: v.optional(memorySize, '256MB'),
  whenCutOff: v.optional(whenCutOff, 'serve'),
  clock,
}

export function tlsOptions<Options>() {
  return v.optional(v.custom<Options>((input) => typeof input === 'object', 'is not an object'))
}
