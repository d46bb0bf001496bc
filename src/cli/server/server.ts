// What `serve` and `demo` share: the admin token, starting up, and the drain on a signal.

import { prepareDirectory } from '../../backend/local/directory.ts'
import { usageError } from '../command.ts'
import { announceAdminPort, ensureToken, tokenPath } from '../data-dir.ts'
import { exitDespiteConnections } from '../runtime.ts'
import { type Service, startInstance } from './instance.ts'
import { notice } from './notice.ts'
import type { Settings } from './settings.ts'
import { isWorker, startWorkers, work } from './workers.ts'

export interface Running {
  readonly url: string
  readonly adminUrl: string
  /** Says where the admin API is, and where its token is. */
  readonly adminLine: string
  /** The other commands can find one. */
  readonly hasToken: boolean
}

interface Extras {
  /** Opens the admin API of this process, as the admin token does. */
  readonly passingToken?: string
  readonly beforeDrain?: () => Promise<void>
}

/** Serves until SIGTERM or SIGINT, and then drains. */
export async function runServer(
  settings: Settings,
  service: Service | undefined,
  announce: (running: Running) => void,
  { passingToken, beforeDrain }: Extras = {},
): Promise<void> {
  const { directory, givenToken, lockToken, workers } = settings
  const stopping = signalled()
  if (directory) prepareDirectory(directory)
  const token = givenToken ?? (directory && (await ensureToken(directory)))
  if (lockToken !== undefined && lockToken === token) {
    throw usageError('FORESHORE_LOCK_TOKEN is the same as the admin token, and so would open every route')
  }
  const start = () => startInstance(settings, service, { admin: token, lock: lockToken, passing: passingToken })
  if (isWorker) return work(start, stopping)

  // Each worker has opened its own.
  if (workers > 1) await service?.reloading?.config.backend?.close()
  const { url, adminPort, stop } = await (workers > 1
    ? startWorkers(workers, { canReload: !!service?.reloading })
    : start())
  let withdraw: (() => Promise<void>) | undefined
  try {
    if (directory) withdraw = await announceAdminPort(directory, adminPort)
    const kept = givenToken ? 'FORESHORE_ADMIN_TOKEN' : directory && tokenPath(directory)
    const source = kept ?? (passingToken && 'the link below')
    const access = source
      ? `token in ${source}`
      : `probes ${lockToken ? 'and locks ' : ''}only; set FORESHORE_ADMIN_TOKEN to purge`
    const adminUrl = `http://127.0.0.1:${adminPort}`
    announce({ url, adminUrl, adminLine: `Admin API on ${adminUrl} (${access})`, hasToken: token !== undefined })
    await stopping
    notice(service?.gateway, 'Draining; signal again to stop at once')
    await beforeDrain?.()
  } finally {
    await stop()
    await withdraw?.()
    exitDespiteConnections()
  }
}

/** A terminal and npm both deliver one Ctrl-C, so a signal counts as the second only after this many milliseconds. */
const SAME_SIGNAL_WITHIN = 500

function signalled(): Promise<void> {
  return new Promise((resolve) => {
    let firstAt: number | undefined
    const onSignal = () => {
      firstAt ??= Date.now()
      // A worker is told by its primary as well as by the terminal, and ends when the primary does.
      if (Date.now() - firstAt > SAME_SIGNAL_WITHIN && !isWorker) process.exit(1)
      resolve()
    }
    process.on('SIGTERM', onSignal).on('SIGINT', onSignal)
  })
}
