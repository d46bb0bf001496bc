// Runs inside workerd.

import { env, withEnv } from 'cloudflare:workers'
import { cloudflare } from 'foreshore/cloudflare'

/** Gives the way to make backends of a fleet that has real Durable Objects to itself. `watch` hears of each call. */
export function newFleet({ prefix = crypto.randomUUID(), watch, bindings } = {}) {
  const { FORESHORE: real, KV, R2 } = env
  const FORESHORE = {
    idFromName: (name) => real.idFromName(`${prefix} ${name}`),
    get: (id) => ({ call: async (...given) => (await watch?.(given[0], id.name)) ?? real.get(id).call(...given) }),
  }
  return (options) => withEnv({ FORESHORE, KV, R2, ...bindings }, () => cloudflare({ lag: '100ms', ...options }))
}
