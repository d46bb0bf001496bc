import { readFileSync } from 'node:fs'
import { ForeshoreError, systemCode } from '../support/errors.ts'
import { describeFlaw, type Flaw, flawError, flawIn } from '../support/schema.ts'
import { decodeText } from '../support/text.ts'

export type Path = Flaw['path']

/** A config file that has been read, and not yet checked. */
export interface Source {
  readonly value: unknown
  lineOf(flaw: Flaw): number | undefined
  /** What to show in place of a value that has come from outside the file, since that may be a secret. */
  standInFor(path: Path): string | undefined
}

export function configError(file: string, line: number | undefined, message: string, cause?: unknown): ForeshoreError {
  return new ForeshoreError('invalid-options', `${file}${line ? `:${line}` : ':'} ${message}`, { cause })
}

export function readText(file: string): string {
  let bytes: Uint8Array
  try {
    bytes = readFileSync(file)
  } catch (cause) {
    const code = systemCode(cause)
    const reason = code === 'ENOENT' ? ': there is no such file' : ` (${code})`
    throw new ForeshoreError('invalid-options', `Cannot read ${file}${reason}`, { cause })
  }
  return decodeText(bytes, (problem) => configError(file, undefined, problem)).replace(/\r\n?/g, '\n')
}

export function flawAt(path: Path, problem: string, received?: string): ForeshoreError {
  return flawError({ path, received, problem })
}

/** The error, with the file and the line in front if it is about the options. */
export function located(error: unknown, file: string, source: Source): unknown {
  const flaw = flawIn(error)
  if (!flaw) return error
  const received = flaw.received === undefined ? undefined : (source.standInFor(flaw.path) ?? flaw.received)
  const message =
    flaw.path.length === 0
      ? 'is not a config; write one with routes, or run foreshore init'
      : describeFlaw({ ...flaw, received })
  return configError(file, source.lineOf(flaw), message)
}
