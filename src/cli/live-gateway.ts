import { unwatchFile, watchFile } from 'node:fs'
import type { Backend, PurgeResult } from '../backend/ports.ts'
import type { PurgeOptions } from '../cache/purge-request.ts'
import type { Config } from '../config/load.ts'
import { createGateway, type Gateway, type Internals, internalsOf } from '../gateway/create-gateway.ts'
import type { Dispatch } from '../gateway/inbound.ts'
import type { GatewayOptions } from '../gateway/options.ts'
import type { Certificate } from '../runtimes/node/listener.ts'
import { type ErrorHook, ForeshoreError } from '../support/errors.ts'

const POLL = 200
/** Longer than a poll, so that a file which is still being written is not taken for a whole one. */
const SETTLE = 300

export interface Reloading {
  readonly config: Config
  readonly load: () => Promise<Config>
  readonly isWatched: boolean
}

/** A gateway that another can replace between two requests. The backend stays, and with it the cache. */
export class LiveGateway {
  readonly #backend: Backend
  readonly #log: ErrorHook
  #gateway: Gateway
  #internals: Internals
  #reloads = Promise.resolve()
  #stopWatching = () => {}
  #stopListening = () => {}
  #isClosed = false

  constructor(options: GatewayOptions, backend: Backend, log: ErrorHook) {
    this.#backend = backend
    this.#log = log
    this.#gateway = this.#create(options)
    this.#internals = internalsOf(this.#gateway) as Internals
  }

  readonly dispatch: Dispatch = (request, client) => this.#internals.dispatch(request, client)
  readonly purge = (purge: PurgeOptions): Promise<PurgeResult> => this.#gateway.purge(purge)

  /** Reloads on SIGHUP, and if asked when a file changes. */
  follow(reloading: Reloading, setCertificate: (certificate: Certificate) => void): void {
    const reload = () => {
      this.#reloads = this.#reloads.then(async () => {
        const config = await this.#reload(reloading)
        if (config?.tls) setCertificate(config.tls)
        if (config) watch(config)
      })
    }
    const watch = ({ files }: Config) => {
      this.#stopWatching()
      if (reloading.isWatched && !this.#isClosed) this.#stopWatching = onChange(files, reload)
    }
    watch(reloading.config)
    process.on('SIGHUP', reload)
    this.#stopListening = () => process.off('SIGHUP', reload)
  }

  async close(): Promise<void> {
    this.#isClosed = true
    this.#stopWatching()
    this.#stopListening()
    await this.#gateway.close()
  }

  #create(options: GatewayOptions): Gateway {
    const onError: ErrorHook = (error) => {
      this.#log(error)
      return options.onError?.(error)
    }
    const gateway = createGateway({ ...options, backend: this.#backend, onError })
    internalsOf(gateway)?.start()
    return gateway
  }

  async #reload({ config: first, load }: Reloading): Promise<Config | undefined> {
    const stamp = () => new Date().toISOString()
    try {
      const config = await load()
      if (config.backend !== this.#backend) await config.backend?.close()
      if (this.#isClosed) return undefined
      const old = this.#internals
      this.#gateway = this.#create(config.gateway)
      this.#internals = internalsOf(this.#gateway) as Internals
      await old.retire()
      const fixedPart = ({ flags, isInMemory, tls }: Config) => JSON.stringify([flags, isInMemory, !tls])
      const caveat =
        fixedPart(config) === fixedPart(first) ? '' : '; its addresses and backend change only at a restart'
      console.log(`${stamp()} Reloaded ${config.file}${caveat}`)
      return config
    } catch (error) {
      const reason = error instanceof ForeshoreError ? error.message : `${first.file} could not be loaded`
      console.error(`${stamp()} Not reloaded, and the old config goes on: ${reason}`)
      return undefined
    }
  }
}

/** By polling, which also sees a file that is replaced, or is behind a link that moves. */
function onChange(files: readonly string[], reload: () => void): () => void {
  let timer: NodeJS.Timeout | undefined
  const changed = () => {
    clearTimeout(timer)
    timer = setTimeout(reload, SETTLE).unref()
  }
  for (const file of new Set(files)) watchFile(file, { interval: POLL, persistent: false }, changed)
  return () => {
    for (const file of files) unwatchFile(file, changed)
  }
}
