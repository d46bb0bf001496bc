import * as v from 'valibot'
import { type Clock, systemClock } from '../../support/clock.ts'
import { check, options, size } from '../../support/schema.ts'
import { KB, type Size } from '../../support/units.ts'
import type { Backend } from '../ports.ts'
import { memoryPurgeLog } from './purge-log.ts'

export interface MemoryOptions {
  /** The bound on stored entries, counting bodies, fields, keys and bookkeeping. Default `256MB`. */
  size?: Size
  /** For tests: see `manualClock` in `foreshore/testing`. */
  clock?: Clock
}

export const memorySize = v.pipe(size, v.minValue(64 * KB, 'bytes is too little; write at least "64KB"'))

const schema = options({
  size: v.optional(memorySize, '256MB'),
  clock: v.optional(v.custom<Clock>((input) => typeof Object(input).after === 'function', 'is not a clock')),
})

/**
 * A backend that keeps everything in this process.
 *
 * @example
 * const cache = createCache({ backend: memory({ size: '64MB' }) })
 */
export function memory(memoryOptions: MemoryOptions = {}): Backend {
  const { size, clock = systemClock } = check(schema, memoryOptions, { root: 'memory' })
  return { memorySize: size, stores: [], coordinator: { purgeLog: memoryPurgeLog(clock) }, clock }
}
