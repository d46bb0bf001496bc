// Starts the programs in this folder in Bun or Deno.

import { randomUUID } from 'node:crypto'
import { fileURLToPath } from 'node:url'
import { launch } from '../../support/command.js'

/** Resolves once the program has called `serveControls`. */
export async function launchProgram(runtime, name) {
  const running = launch([], { runtime, script: fileURLToPath(new URL(name, import.meta.url)) })
  const [, controlUrl] = await running.printed(/Controls on (\S+)\n/)
  return { ...running, controlUrl }
}

/** Gives `call(action, argument)` for one thing in a program. The first action is `start`. */
export function controlsOf({ controlUrl }, id = randomUUID()) {
  return async (action, argument) => {
    const response = await fetch(controlUrl, { method: 'POST', body: JSON.stringify({ id, action, argument }) })
    const { result, error } = await response.json()
    if (error) throw Object.assign(new Error(), error)
    return result
  }
}
