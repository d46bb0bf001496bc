import { dirname, resolve } from 'node:path'
import { parseConfig } from './document.ts'
import { readText } from './source.ts'

/** No path has this in it. */
const UNSET = '\0'

/** The data directory that a YAML or JSON config names. The variables that hold its secrets need not be set. */
export function dataDirIn(file: string): string | undefined {
  const dataDir: unknown = Object(parseConfig(file, readText(file), process.env, UNSET).value).backend?.local?.dataDir
  return typeof dataDir === 'string' && !dataDir.includes(UNSET) ? resolve(dirname(file), dataDir) : undefined
}
