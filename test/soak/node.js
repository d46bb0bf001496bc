import { renameSync, writeFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { FREE_PORTS, launch } from '../support/command.js'
import { eventually } from '../support/wait.js'
import { checkProcess } from './checkers.js'
import { JWT_SECRET, Versions } from './pages.js'

const TOKEN = 'the-admin-token-of-the-soak'
const ADMIN_DEADLINE = 20_000
/** A drain may take 25 seconds. */
const EXIT_DEADLINE = 30_000

export const PROBED = {
  command: [process.execPath, '--expose-gc', '--import', new URL('probe.js', import.meta.url).href],
}

/** A change of `edition` makes `/vary` start cold, and the next brings back the entries that it had before. */
function configFor(upstream, edition) {
  const route = (path, rules, policies) => ({ path, upstream, policies, cache: { originTimeout: '2s', ...rules } })
  return {
    routes: [
      route('/me/*', { perUser: true }, [{ jwt: { secret: JWT_SECRET, forwardClaims: { sub: 'x-user' } } }]),
      route('/session/*', { key: { cookies: ['session'] } }),
      route('/text/*', { compress: true }, ['requestId']),
      route('/vary/*', { defaultTtl: 60 + (edition % 2) }),
      { path: '/uncached/*', upstream, cache: false },
      route('/*', { defaultTtl: '10m' }),
    ],
  }
}

/** One `foreshore serve --config`, through all its restarts. `life` is the process, while it is up. */
export class SoakNode {
  life
  /** It is a `whenCutOff: serve` node that may be cut off, and so is allowed to serve what was purged. */
  isExcused = false
  #options
  #running

  constructor(options) {
    this.#options = options
    this.name = options.name
    this.whenCutOff = options.whenCutOff
  }

  async start(edition) {
    const { file, flags, report } = this.#options
    this.#configure(edition)
    const args = ['serve', '--config', file, ...FREE_PORTS, ...flags, '--when-cut-off', this.whenCutOff]
    const running = launch(args, { runtime: PROBED, env: { FORESHORE_ADMIN_TOKEN: TOKEN } })
    this.#running = running
    running.judged = running.exited.then((ended) => {
      this.life = undefined
      report(checkProcess(ended, running.sent), this.name)
    })
    const [, url, adminUrl] = await running.printed(/listening on (\S+),.*\nAdmin API on (\S+) /).catch(() => {
      throw new Error(`${this.name} did not start: ${running.output.stderr.slice(-800)}`)
    })
    this.life = { url, adminUrl, pid: running.pid, written: new Versions() }
  }

  async stop(signal) {
    const running = this.#running
    if (!running) return
    this.life = undefined
    running.sent ??= signal
    running.signal(signal)
    await Promise.race([running.judged, sleep(EXIT_DEADLINE, undefined, { ref: false })])
    await running.stop()
    await running.judged
  }

  /** Resolves with whether it reloaded, which a node that is killed meanwhile does not. */
  async reload(edition) {
    const { life } = this
    if (!life) return false
    const { output, signal } = this.#running
    const from = output.stdout.length
    this.#configure(edition)
    signal('SIGHUP')
    await eventually(() => this.life !== life || output.stdout.includes('Reloaded', from))
    return this.life === life
  }

  sample() {
    if (this.life) this.#running.signal('SIGUSR2')
  }

  get samples() {
    return [...this.#running.output.stdout.matchAll(/^Sample (.*)\n/gm)].map(([, json]) => JSON.parse(json))
  }

  get log() {
    return this.#running.output.stderr
  }

  async purge(selection) {
    return JSON.parse((await this.#admin('/purge', { method: 'POST', body: JSON.stringify(selection) })) ?? '{}')
  }

  async isReady() {
    return JSON.parse((await this.#admin('/readyz')) ?? '{}').status === 'ready'
  }

  metrics() {
    return this.#admin('/metrics')
  }

  /** Gives undefined if the node does not answer. */
  async #admin(path, init) {
    if (!this.life) return undefined
    const [headers, signal] = [{ Authorization: `Bearer ${TOKEN}` }, AbortSignal.timeout(ADMIN_DEADLINE)]
    return fetch(this.life.adminUrl + path, { ...init, headers, signal })
      .then((response) => response.text())
      .catch(() => undefined)
  }

  #configure(edition) {
    const { file, origin } = this.#options
    writeFileSync(`${file}.new`, JSON.stringify(configFor(origin.url, edition)))
    renameSync(`${file}.new`, file)
  }
}
