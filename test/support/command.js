// Runs the built command as a user would. The conformance run and the benchmark use this too.

import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { NODE } from './runtimes.js'

const BIN = fileURLToPath(new URL('../../bin/foreshore.js', import.meta.url))
const START_DEADLINE = 20_000

/** The start of a script under `foreshore lock`. It ends once foreshore watches over it, as a signal passed back shows. */
export const ONCE_WATCHED = `trap 'seen=1' HUP; kill -HUP $PPID; until [ "$seen" ]; do sleep 0.05; done;`

export const FREE_PORTS = ['--port', '0', '--admin-port', '0']

/**
 * Without `cwd` it runs in a directory of its own, which goes when it does. `prefix` is a command to run it under,
 * `runtime` is one from runtimes.js, and `script` is run in place of the command.
 */
export function launch(args, { cwd, env, prefix = [], runtime = NODE, script = BIN } = {}) {
  const directory = cwd ?? mkdtempSync(join(tmpdir(), 'foreshore-'))
  const [program, ...rest] = [...prefix, ...runtime.command, script, ...args]
  const child = spawn(program, rest, {
    cwd: directory,
    env: {
      ...process.env,
      FORESHORE_ADMIN_TOKEN: '',
      FORESHORE_LOCK_TOKEN: '',
      FORESHORE_REDIS_URL: '',
      FORESHORE_ETCD_USER: '',
      ...runtime.env,
      ...env,
    },
  })
  const output = { stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) {
    child[name].on('data', (chunk) => {
      output[name] += chunk
      child.emit('output')
    })
  }
  const exited = once(child, 'close').then(([code]) => {
    if (!cwd) rmSync(directory, { recursive: true, force: true })
    return { code, ...output }
  })
  return {
    pid: child.pid,
    directory,
    output,
    exited,
    stdin: child.stdin,
    signal: (name) => child.kill(name),
    stop() {
      child.kill('SIGKILL')
      return exited
    },
    async printed(pattern) {
      const signal = AbortSignal.timeout(START_DEADLINE)
      while (!pattern.test(output.stdout + output.stderr)) {
        const ended = await Promise.race([once(child, 'output', { signal }).then(() => undefined), exited])
        if (ended && !pattern.test(ended.stdout + ended.stderr)) throw new Error(`It ended first: ${ended.stderr}`)
      }
      return pattern.exec(output.stdout + output.stderr)
    },
  }
}

/** Resolves once both listeners are up. */
export async function launchServer(args, options) {
  const running = launch(args, options)
  const [, url, adminUrl] = await running.printed(/listening on (\S+),.*\nAdmin API on (\S+) /)
  return { ...running, url, adminUrl }
}
