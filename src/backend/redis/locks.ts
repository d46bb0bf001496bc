import { systemClock } from '../../support/clock.ts'
import { randomHex } from '../../support/digest.ts'
import type { LockAnswer, LockRequest, LockTable } from '../ports.ts'
import { Tidier } from '../tidier.ts'
import { Waiters } from '../waiters.ts'
import type { Parts } from './coordinator.ts'
import { lockScript, TIDY_LOCKS } from './lock-scripts.ts'

type Reply = [outcome: LockAnswer['outcome'], now: number, first: number, second: number, waiters: number]

const WAKE = /^(\S+) (\d+) (\d+) (.*)$/s

export function redisLocks({ commands, subscriber, prefix }: Parts): LockTable & { close(): void } {
  const key = `${prefix}locks`
  // Each process has a channel of its own, so that a hand-over disturbs no other.
  const [channels, node] = [`${prefix}wake:`, randomHex(6)]
  const script = lockScript(channels)
  const waiters = new Waiters()
  /** A server that has lost its last writes, and whose clock is behind, learns from this how far tokens had got. */
  let highest = 0
  let cursor = '0'

  const tidier = new Tidier(systemClock, async () => {
    const [next, removed, left] = (await commands.run(TIDY_LOCKS, key, cursor)) as [string, number, number]
    cursor = next
    return { removed, left }
  })
  subscriber.listen(channels + node, {
    onSubscribed: () => waiters.wakeAll(),
    onMessage(message) {
      const [, id = '', token, expiresAt, name = ''] = WAKE.exec(message) ?? []
      const lease = Number(token) > 0 ? { token: Number(token), expiresAt: Number(expiresAt) } : undefined
      highest = Math.max(highest, lease?.token ?? 0)
      waiters.wake(name, { id, lease })
    },
  })

  return {
    async apply(name, request) {
      tidier.start()
      const reply = (await commands.run(script, key, ...argumentsOf(name, request), highest, node)) as Reply
      const answer = answerOf(reply)
      if ('lease' in answer && answer.lease) highest = Math.max(highest, answer.lease.token)
      return answer
    },
    watch: (name, id, wake) => waiters.add(name, id, wake),
    close: () => tidier.stop(),
  }
}

function argumentsOf(name: string, request: LockRequest): [action: string, name: string, id: string, ttl: number] {
  if (request.action === 'status') return ['status', name, '', 0]
  if (request.action === 'acquire') return [request.queue ? 'queue' : 'try', name, request.id, request.ttl]
  return [request.action, name, request.id, (request.action === 'renew' && request.ttl) || 0]
}

function answerOf([outcome, now, first, second, waiters]: Reply): LockAnswer {
  if (outcome === 'granted') return { outcome, now, lease: { token: first, expiresAt: second } }
  if (outcome === 'queued') return { outcome, now, askAt: first }
  if (outcome !== 'status') return { outcome, now }
  return { outcome, now, lease: first > 0 ? { token: first, expiresAt: second } : undefined, waiters }
}
