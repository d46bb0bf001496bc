import type { Clock } from '../support/clock.ts'
import { check, duration } from '../support/schema.ts'
import type { Duration } from '../support/units.ts'

export interface ManualClock extends Clock {
  /** Moves the time forward in one jump, and then runs every timer that is due, earliest first. */
  advance(by: Duration): void
}

/**
 * A clock that moves only when told to, for testing lifetimes without waiting.
 *
 * @example
 * const clock = manualClock()
 * const cache = createCache({ backend: memory({ clock }) })
 * clock.advance('5m')
 */
export function manualClock(start: number = Date.now()): ManualClock {
  const timers = new Set<{ dueAt: number; callback: () => void }>()
  let now = start
  return {
    now: () => now,
    after(delay, callback) {
      const timer = { dueAt: now + delay, callback }
      timers.add(timer)
      return () => timers.delete(timer)
    },
    advance(by) {
      now += check(duration, by, { root: 'advance' })
      for (;;) {
        const next = [...timers].filter(({ dueAt }) => dueAt <= now).sort((a, b) => a.dueAt - b.dueAt)[0]
        if (!next) return
        timers.delete(next)
        next.callback()
      }
    },
  }
}
