import { setImmediate as nextTurn } from 'node:timers/promises'

const DEADLINE = 15_000

/** A barrier: resolves with the first truthy value of `condition`, which is tried on every turn of the event loop. */
export async function until(condition) {
  for (const giveUpAt = Date.now() + DEADLINE; Date.now() < giveUpAt; await nextTurn()) {
    const value = await condition()
    if (value) return value
  }
  throw new Error(`Never came true: ${condition}`)
}

export function deferred() {
  const result = {}
  result.promise = new Promise((resolve, reject) => Object.assign(result, { resolve, reject }))
  return result
}

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))
