import type { Leases } from '../ports.ts'
import type { LogEngine } from '../shared-log.ts'
import { Watchers } from '../watchers.ts'
import type { Connection } from './connection.ts'
import { ACQUIRE, exchangeScript, RELEASE, RENEW } from './scripts.ts'
import type { Subscriber } from './subscriber.ts'

export interface Parts {
  readonly commands: Connection
  readonly subscriber: Subscriber
  readonly prefix: string
  readonly db: number
}

type Page = [start: string, head: string, unsureFor: number, now: string, nodes: string, records: string[]]
type Listed = Record<string, [expiresAt: string, position: string, strict: string]>

export function redisCoordinator({ commands, subscriber, prefix, db }: Parts) {
  // Channels are shared by all the databases of a server.
  const channel = `${prefix}news:${db}`
  const watchers = new Watchers()
  subscriber.listen(channel, {
    onMessage: (name) => watchers.wake(name),
    onSubscribed: () => watchers.wake('appended'),
  })

  const script = exchangeScript(prefix)
  const log: LogEngine = {
    async exchange({ node, position, intent, strict, record = '' }) {
      const page = await commands.run(script, `${prefix}log`, node, position, intent, Number(strict), record, channel)
      const [start, head, unsureFor, now, listed, records] = page as Page
      const nodes = Object.entries(JSON.parse(listed) as Listed).map(([id, [expiresAt, at, isStrict]]) => ({
        id,
        position: Number(at),
        strict: isStrict === '1',
        expiresIn: Number(expiresAt) - Number(now),
      }))
      return { start: Number(start), head: Number(head), records, nodes, unsureFor }
    },
    listen(hear) {
      for (const news of ['appended', 'confirmed'] as const) watchers.add(news, () => hear(news))
    },
  }

  const keyOf = (name: string) => `${prefix}lease:${name}`
  const leases: Leases = {
    async acquire(name, { ttl, position }) {
      const state = (await commands.run(ACQUIRE, keyOf(name), ttl, position)) as [number, string, string, number]
      return {
        granted: state[0] === 1,
        waived: state[0] === -1,
        token: Number(state[1]),
        position: Number(state[2]),
        expiresIn: state[3],
      }
    },
    renew: async (name, token, ttl) => (await commands.run(RENEW, keyOf(name), token, ttl)) === 1,
    async release(name, token, options) {
      await commands.run(RELEASE, keyOf(name), token, channel, name, Number(options?.waive ?? false))
    },
    watch: (name, wake) => watchers.add(name, wake),
  }
  return { log, leases }
}
