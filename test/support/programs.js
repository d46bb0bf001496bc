import { spawnSync } from 'node:child_process'

/** Whether the tests that need a program can run. In CI they may not be skipped. */
export function hasProgram(name, isPresent = spawnSync(name, ['--version']).status === 0) {
  if (!isPresent && process.env.CI) throw new Error(`${name} is missing, and in CI its tests may not be skipped`)
  return isPresent
}
