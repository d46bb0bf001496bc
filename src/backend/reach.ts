import { withinDeadline } from '../support/clock.ts'
import { ForeshoreError, reasonOf } from '../support/errors.ts'
import { SECOND } from '../support/units.ts'

export const CALL_DEADLINE = 2 * SECOND

/** A call for a lock, a counter or a value. Whatever goes wrong with it, nobody knows whether it took effect. */
export function reach<Result>(call: Promise<Result>, deadline = CALL_DEADLINE): Promise<Result> {
  return withinDeadline(deadline, call).catch((cause) => {
    throw new ForeshoreError('coordinator-unreachable', `The coordinator is out of reach${reasonOf(cause)}`, { cause })
  })
}
