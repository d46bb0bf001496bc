import { type Leases, WAIVED_FOR } from '../ports.ts'
import type { Environment } from './environment.ts'
import type { Signals } from './signals.ts'

interface Holder {
  readonly token: number
  readonly position: number
  readonly expiresAt: number
  readonly awaited?: true
  readonly waived?: true
}

const SWEEP_EVERY = 10_000

/** Names share 256 signal files. */
const signalOf = (name: string) => `lease-${name.slice(0, 2)}`

export function localLeases(environment: Environment, signals: Signals): Leases {
  const holders = environment.table<Holder, string>('leases', { encoding: 'json' })
  const counters = environment.table<number, string>('counters', { encoding: 'json' })
  const heldBy = (name: string, token: number) => {
    const holder = holders.get(name)
    return holder?.token === token && holder.expiresAt > Date.now() ? holder : undefined
  }
  let sweepAt = 0

  /** Removes the leases of processes that died with them. */
  function sweep(now: number): void {
    if (now < sweepAt) return
    sweepAt = now + SWEEP_EVERY
    for (const { key, value } of [...holders.getRange()]) if (value.expiresAt <= now) holders.remove(key)
  }

  return {
    acquire: (name, { ttl, position }) =>
      environment.write(() => {
        const now = Date.now()
        sweep(now)
        const holder = holders.get(name)
        if (holder && holder.expiresAt > now) {
          holders.put(name, { ...holder, awaited: true })
          return {
            granted: false,
            waived: holder.waived,
            token: holder.token,
            position: holder.position,
            expiresIn: holder.expiresAt - now,
          }
        }
        const token = Math.max(now * 1000, (counters.get('token') ?? 0) + 1)
        counters.put('token', token)
        holders.put(name, { token, position, expiresAt: now + ttl })
        return { granted: true, token, position, expiresIn: ttl }
      }),
    renew: (name, token, ttl) =>
      environment.write(() => {
        const holder = heldBy(name, token)
        if (holder) holders.put(name, { ...holder, expiresAt: Date.now() + ttl })
        return holder !== undefined
      }),
    async release(name, token, options) {
      const wasAwaited = await environment.write(() => {
        const holder = heldBy(name, token)
        if (holder?.awaited && options?.waive)
          holders.put(name, { ...holder, waived: true, expiresAt: Date.now() + WAIVED_FOR })
        else if (holder) holders.remove(name)
        return holder?.awaited
      })
      if (wasAwaited) await signals.send(signalOf(name))
    },
    watch: (name, wake) => signals.on(signalOf(name), wake),
  }
}
