import { fork } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { violationsIn } from './checker.js'
import { seeded } from './random.js'

const CLIENTS = 4
/** Longer than the brief leases. */
const PAUSE = 900
/** Grants between one fault and the next, which show that the lock has recovered. */
const GRANTS_BETWEEN = 150

const add = (counts, name) => Object.assign(counts, { [name]: (counts[name] ?? 0) + 1 })
const sum = (counts) => Object.values(counts).reduce((total, count) => total + count, 0)

/**
 * Runs clients against what `setUp` starts, under its faults, until there have been `operations` lock calls and every
 * fault has struck. The seed fixes every choice, though not the order in which the processes run.
 */
export async function trial(setUp, { seed, operations, deadline }) {
  const random = seeded(seed)
  const [history, registers, outcomes, faults] = [[], {}, {}, {}]
  const world = await setUp(random, (fault) => add(faults, fault))
  let onRead

  function useRegister(client, { call, name, token, value, isBrief }) {
    registers[name] ??= { value: 0, writes: 0, fence: 0, refused: 0 }
    const register = registers[name]
    if (token < register.fence) {
      register.refused++
      return client.send({ call })
    }
    register.fence = token
    if (value !== undefined) Object.assign(register, { value, writes: register.writes + 1 })
    if (isBrief) onRead?.(client)
    client.send({ call, value: register.value })
  }

  const clients = Array.from({ length: CLIENTS }, (_, index) => {
    const settings = JSON.stringify({ seed: seed * CLIENTS + index, target: world.targetOf(index) })
    const client = fork(new URL('client.js', import.meta.url), [settings], { execArgv: [] })
    return client.on('message', (message) => {
      if (message.call) useRegister(client, message)
      if (message.grant) history.push(message.grant)
      for (const outcome of message.outcomes ?? []) add(outcomes, outcome)
    })
  })
  const exits = Promise.all(clients.map((client) => once(client, 'close')))
  const giveUpAt = Date.now() + deadline

  async function waitFor(condition) {
    for (; !condition(); await sleep(10)) {
      if (clients.some(({ exitCode }) => exitCode)) throw new Error('A client has failed')
      if (Date.now() > giveUpAt) throw new Error(`Out of time after ${JSON.stringify({ outcomes, faults })}`)
    }
  }

  /** Between its read and its write. */
  async function pauseHolder() {
    let paused
    onRead = (client) => {
      onRead = undefined
      paused = client
      client.kill('SIGSTOP')
    }
    await waitFor(() => paused)
    await sleep(PAUSE)
    paused.kill('SIGCONT')
  }

  async function recover() {
    const enough = history.length + GRANTS_BETWEEN
    await waitFor(() => history.length >= enough)
  }

  try {
    const strikes = Object.entries({ ...world.faults, 'holder paused': pauseHolder })
    await recover()
    for (let round = 0; round < strikes.length || sum(outcomes) < operations; round++) {
      const [name, strike] = strikes[round] ?? random.pick(strikes)
      await strike()
      add(faults, name)
      await recover()
    }
    for (const client of clients) client.send('stop')
    await waitFor(() => clients.every(({ exitCode }) => exitCode === 0))
  } finally {
    for (const client of clients) client.kill('SIGKILL')
    await exits
    await world.stop()
  }
  const staleRefused = Object.values(registers).reduce((total, { refused }) => total + refused, 0)
  const violations = violationsIn(history, registers)
  return { operations: sum(outcomes), grants: history.length, outcomes, faults, staleRefused, violations }
}
