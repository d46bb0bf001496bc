// What `serve` and `demo` share: the flags, the two listeners, and the drain on a signal.

import { isIP } from 'node:net'
import { setFlagsFromString } from 'node:v8'
import { adminApi } from '../admin/api.ts'
import { memory, memorySize } from '../backend/memory/index.ts'
import { createGateway } from '../gateway/create-gateway.ts'
import type { Route } from '../gateway/options.ts'
import { fetchDispatch } from '../runtimes/node/fetch-dispatch.ts'
import { serve } from '../runtimes/node/index.ts'
import { type Listener, listen } from '../runtimes/node/listener.ts'
import { ForeshoreError, hasCode, reporter, systemCode } from '../support/errors.ts'
import { check, port, shown } from '../support/schema.ts'
import { MB } from '../support/units.ts'
import { type Flags, usageError } from './command.ts'
import {
  announceAdminPort,
  DEFAULT_ADMIN_PORT,
  DEFAULT_DATA_DIR,
  ensureToken,
  tokenFromEnvironment,
  tokenPath,
} from './data-dir.ts'
import { errorLog } from './error-log.ts'

export const SERVER_FLAGS = {
  host: 'text',
  port: 'text',
  'admin-port': 'text',
  'data-dir': 'text',
  'no-disk': 'switch',
  'memory-size': 'text',
} as const

export const SERVER_FLAGS_HELP = `  --host ADDRESS         Address to listen on (default 127.0.0.1)
  --port N               Port to listen on; 0 picks a free one (default 8787)
  --admin-port N         Port of the admin API, always on 127.0.0.1 (default ${DEFAULT_ADMIN_PORT})
  --data-dir DIR         Where the admin token is kept (default ${DEFAULT_DATA_DIR})
  --no-disk              Write nothing; the admin API then needs FORESHORE_ADMIN_TOKEN
  --memory-size SIZE     Bound on the cache in memory (default 256MB)`

export interface Running {
  readonly url: string
  /** Says where the admin API is, and where its token is. */
  readonly adminLine: string
  readonly hasToken: boolean
}

/** Serves one route until SIGTERM or SIGINT, and then drains. */
export async function runServer(
  flags: Flags<typeof SERVER_FLAGS>,
  route: Route,
  announce: (running: Running) => void,
): Promise<void> {
  if (flags['no-disk'] && flags['data-dir']) throw usageError('Give --data-dir or --no-disk, not both')
  const directory = flags['no-disk'] ? undefined : (flags['data-dir'] ?? DEFAULT_DATA_DIR)
  if (flags.host !== undefined && !isIP(flags.host) && !/^[\w.-]+$/.test(flags.host)) {
    throw usageError(
      `--host: ${shown(flags.host)} is not an address; write one such as 0.0.0.0, and the port in --port`,
    )
  }
  const publicPort = check(port, flags.port ?? 8787, { root: '--port' })
  const adminPort = check(port, flags['admin-port'] ?? DEFAULT_ADMIN_PORT, { root: '--admin-port' })
  const size = check(memorySize, flags['memory-size'] ?? '256MB', { root: '--memory-size' })
  const givenToken = tokenFromEnvironment()

  fitHeapTo(size)
  const onError = errorLog()
  const report = reporter(onError)
  const gateway = createGateway({ routes: [route], backend: memory({ size }), onError })
  const stopping = signalled()
  const cleanUp: (() => Promise<void>)[] = [gateway.close]
  try {
    const token = givenToken ?? (directory && (await ensureToken(directory)))
    const server = await withFlagNamed('--port', serve(gateway, { host: flags.host, port: publicPort }))
    cleanUp.push(server.close)
    let isReady = true
    const api = fetchDispatch(adminApi({ token, purge: gateway.purge, isReady: () => isReady, report }))
    const admin = await withFlagNamed('--admin-port', listen(api, { host: '127.0.0.1', port: adminPort, report }))
    cleanUp.push(admin.close)
    if (directory) cleanUp.push(await announceAdminPort(directory, admin.port))

    const source = givenToken ? 'FORESHORE_ADMIN_TOKEN' : directory && tokenPath(directory)
    const access = source ? `token in ${source}` : 'probes only; set FORESHORE_ADMIN_TOKEN to purge'
    announce({ url: server.url, adminLine: `Admin API on ${admin.url} (${access})`, hasToken: token !== undefined })
    await stopping
    isReady = false
    console.log('Draining; signal again to stop at once')
    await server.close()
  } finally {
    for (const step of cleanUp.toReversed()) await step()
  }
}

/** Keeps the process near the size of its cache, at the price of more frequent collections. */
function fitHeapTo(cacheSize: number): void {
  // By default V8 lets the heap grow to four times what is live, and a cache keeps a great deal live.
  setFlagsFromString('--heap-growing-percent=30')
  // Under load the young generation grows to 32 MB or more, which is out of proportion beside a small cache.
  if (cacheSize < 128 * MB) setFlagsFromString('--semi-space-growth-factor=1')
}

/** A terminal and npm both deliver one Ctrl-C, so a signal counts as the second only after this many milliseconds. */
const SAME_SIGNAL_WITHIN = 500

function signalled(): Promise<void> {
  return new Promise((resolve) => {
    let firstAt: number | undefined
    const onSignal = () => {
      firstAt ??= Date.now()
      if (Date.now() - firstAt > SAME_SIGNAL_WITHIN) process.exit(1)
      resolve()
    }
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal)
  })
}

function withFlagNamed(flag: string, listening: Promise<Listener>): Promise<Listener> {
  return listening.catch((error) => {
    if (!hasCode(error, 'listen-failed')) throw error
    const isPort = ['EADDRINUSE', 'EACCES'].includes(systemCode(error) ?? '')
    throw new ForeshoreError(error.code, `${error.message}, with ${isPort ? flag : '--host'}`, { cause: error.cause })
  })
}
