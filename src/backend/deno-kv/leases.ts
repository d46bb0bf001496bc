import { type LeaseState, type Leases, WAIVED_FOR } from '../ports.ts'
import { Watchers } from '../watchers.ts'
import type { Database } from './database.ts'
import type { News } from './news.ts'
import { expiringTable, load } from './records.ts'

/** The row outlives the lease, so that the next token is higher even from a node whose clock is behind. */
interface Holder {
  readonly token: number
  readonly position: number
  readonly expiresAt: number
  readonly awaited?: true
  readonly waived?: true
}

const holds = (holder: Holder | undefined, token: number, now: number): holder is Holder =>
  holder?.token === token && holder.expiresAt > now && !holder.waived

export function kvLeases(database: Database, news: News): Leases {
  const update = expiringTable<Holder>(database, 'lease')
  const watchers = new Watchers()
  const polls = new Map<string, () => void>()

  function stopPolling(name: string): void {
    polls.get(name)?.()
    polls.delete(name)
  }

  /** Begun only once a lease is found taken, so that an ordinary miss opens no watch. */
  function wakeAfter(name: string, token: number): void {
    const look = async () => {
      const { state } = await load<Holder>(database, ['lease', name])
      if (holds(state, token, Date.now()) || polls.get(name) !== stop) return
      stopPolling(name)
      watchers.wake(name)
    }
    stopPolling(name)
    const stop = news.poll(['lease', name], look)
    polls.set(name, stop)
  }

  return {
    async acquire(name, { ttl, position }) {
      const state = await update<LeaseState>(name, (holder, now) => {
        if (holder && holder.expiresAt > now) {
          const { token, position, waived, expiresAt } = holder
          const taken = { granted: false, waived, token, position, expiresIn: expiresAt - now }
          return [holder.awaited ? holder : { ...holder, awaited: true }, taken]
        }
        const token = Math.max(now * 1000, (holder?.token ?? 0) + 1)
        return [
          { token, position, expiresAt: now + ttl },
          { granted: true, token, position, expiresIn: ttl },
        ]
      })
      if (!state.granted && !state.waived && watchers.has(name)) wakeAfter(name, state.token)
      return state
    },
    renew: (name, token, ttl) =>
      update(name, (holder, now) =>
        holds(holder, token, now) ? [{ ...holder, expiresAt: now + ttl }, true] : [holder, false],
      ),
    release: (name, token, options) =>
      update<void>(name, (holder, now) => {
        if (!holds(holder, token, now)) return [holder, undefined]
        const isWaived = holder.awaited && options?.waive
        return [
          isWaived ? { ...holder, waived: true, expiresAt: now + WAIVED_FOR } : { ...holder, expiresAt: 0 },
          undefined,
        ]
      }),
    watch(name, wake) {
      const leave = watchers.add(name, wake)
      return () => {
        leave()
        if (!watchers.has(name)) stopPolling(name)
      }
    },
  }
}
