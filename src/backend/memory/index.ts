import * as v from 'valibot'
import type { Clock } from '../../support/clock.ts'
import { check, options } from '../../support/schema.ts'
import type { Size } from '../../support/units.ts'
import { clock, memorySize } from '../options.ts'
import type { Backend } from '../ports.ts'
import { DEFAULT_SIZE } from './cache-only.ts'
import { memoryCoordinator } from './coordinator.ts'

export interface MemoryOptions {
  /** The bound on stored entries, counting bodies, fields, keys and bookkeeping. Default `256MB`, or `32MB` on Workers. */
  size?: Size
  /** For tests: see `manualClock` in `foreshore/testing`. */
  clock?: Clock
}

const schema = options({
  size: v.optional(memorySize, DEFAULT_SIZE),
  clock,
})

/**
 * A backend that keeps everything in this process.
 *
 * @example
 * const cache = createCache({ backend: memory({ size: '64MB' }) })
 */
export function memory(memoryOptions: MemoryOptions = {}): Backend {
  const { size, clock } = check(schema, memoryOptions, { root: 'memory' })
  return {
    memorySize: size,
    stores: [],
    coordinator: memoryCoordinator(clock),
    clock,
    close: async () => {},
  }
}
