import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { constants } from 'node:os'
import { systemCode } from '../support/errors.ts'
import { SECOND } from '../support/units.ts'

export const PASSED_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const

/** From SIGTERM to SIGKILL. With a ttl of 10 seconds or more, that is before the lease can lapse. */
const KILL_AFTER = SECOND

/** Waits for a line from us. If its input ends first, we have been killed and nobody is renewing the lock. */
const WATCHDOG = 'read -r _ || kill -s KILL -- "$0" 2>/dev/null'

/** Runs a command for no longer than `signal` allows, and resolves with its exit code as a shell would give it. */
export async function runGuarded(
  [program = '', ...args]: string[],
  { env, signal }: { env: Record<string, string>; signal: AbortSignal },
): Promise<number> {
  signal.throwIfAborted()
  const isPosix = process.platform !== 'win32'
  // A group of its own lets us stop its children too, but would take away its terminal.
  const isGroup = isPosix && !process.stdin.isTTY
  const child = spawn(program, args, { stdio: 'inherit', env: { ...process.env, ...env }, detached: isGroup })
  if (child.pid === undefined) return cannotRun(program, child)
  const target = isGroup ? -child.pid : child.pid
  const send = (name: NodeJS.Signals) => {
    try {
      process.kill(target, name)
    } catch {
      // It has ended already.
    }
  }

  const watchdog = isPosix ? startWatchdog(target) : undefined
  // A terminal sends these two to the command itself.
  const pass = (name: NodeJS.Signals) => (isGroup || (name !== 'SIGINT' && name !== 'SIGQUIT')) && send(name)
  for (const name of PASSED_SIGNALS) process.on(name, pass)
  let killer: NodeJS.Timeout | undefined
  const stop = () => {
    send('SIGTERM')
    killer = setTimeout(send, KILL_AFTER, 'SIGKILL')
  }
  signal.addEventListener('abort', stop)

  const [code, endedBy] = (await once(child, 'exit')) as [number | null, NodeJS.Signals]
  signal.removeEventListener('abort', stop)
  clearTimeout(killer)
  if (killer && isGroup) send('SIGKILL')
  for (const name of PASSED_SIGNALS) process.off(name, pass)
  watchdog?.stdin?.end('\n')
  return code ?? exitCodeOf(endedBy)
}

export function exitCodeOf(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal]
}

function startWatchdog(target: number): ChildProcess {
  const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, String(target)], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  })
  // An image without a shell goes without it.
  watchdog.on('error', () => {}).stdin?.on('error', () => {})
  return watchdog
}

async function cannotRun(program: string, child: ChildProcess): Promise<number> {
  const [error] = await once(child, 'error')
  const isMissing = systemCode(error) === 'ENOENT'
  console.error(`foreshore: cannot run ${program} (${isMissing ? 'not found' : systemCode(error)})`)
  return isMissing ? 127 : 126
}
