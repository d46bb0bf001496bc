import { existsSync } from 'node:fs'
import { ForeshoreError } from '../support/errors.ts'

export const DATA = ['.yaml', '.yml', '.json']
export const PROGRAMS = ['.ts', '.mts', '.js', '.mjs']
const USUAL_NAMES = [
  ...PROGRAMS.map((ending) => `foreshore.config${ending}`),
  ...DATA.map((ending) => `foreshore${ending}`),
]

/** The config in the working directory, if there is one. */
export function findConfig(): string | undefined {
  const [file, other] = USUAL_NAMES.filter((name) => existsSync(name))
  if (other) throw new ForeshoreError('invalid-options', `Both ${file} and ${other} are here; choose with --config`)
  return file
}
