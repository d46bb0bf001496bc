// What `serve` leaves in the data directory, so that the other commands can find it and talk to it.

import { mkdir, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { randomHex } from '../support/digest.ts'
import { ForeshoreError, systemCode } from '../support/errors.ts'
import { usageError } from './command.ts'

export const DEFAULT_DATA_DIR = '.foreshore'
export const DEFAULT_ADMIN_PORT = 8788

const TOKEN_FILE = 'admin-token'
const PORT_FILE = 'admin-port'

function checked(token: string | undefined, source: string): string | undefined {
  if (!token || /^[!-~]+$/.test(token)) return token || undefined
  throw usageError(`The token in ${source} has a space or a character outside ASCII; use one that a header can carry`)
}

export function tokenFromEnvironment(): string | undefined {
  return checked(process.env.FORESHORE_ADMIN_TOKEN?.trim(), 'FORESHORE_ADMIN_TOKEN')
}

async function readIfPresent(path: string): Promise<string | undefined> {
  try {
    return (await readFile(path, 'utf8')).trim()
  } catch (cause) {
    if (systemCode(cause) === 'ENOENT') return undefined
    throw unusable(path, cause)
  }
}

function unusable(path: string, cause: unknown): ForeshoreError {
  return new ForeshoreError('admin-token', `Cannot use ${path} (${systemCode(cause)}); give another --data-dir`, {
    cause,
  })
}

export function tokenPath(directory: string): string {
  return join(directory, TOKEN_FILE)
}

export async function savedToken(directory: string): Promise<string | undefined> {
  return checked(await readIfPresent(tokenPath(directory)), tokenPath(directory))
}

async function write(directory: string, name: string, content: string): Promise<void> {
  try {
    const isNew = await mkdir(directory, { recursive: true, mode: 0o700 })
    // The directory is often inside a checkout, and the token must not be committed.
    if (isNew) await writeFile(join(directory, '.gitignore'), '*\n')
    // A file that is already there would keep its mode.
    await rm(join(directory, name), { force: true })
    await writeFile(join(directory, name), `${content}\n`, { mode: 0o600, flag: 'wx' })
  } catch (cause) {
    throw unusable(directory, cause)
  }
}

export async function ensureToken(directory: string): Promise<string> {
  const saved = await savedToken(directory)
  if (saved) return saved
  const token = randomHex(32)
  await write(directory, TOKEN_FILE, token)
  return token
}

export async function savedAdminPort(directory: string): Promise<string | undefined> {
  return readIfPresent(join(directory, PORT_FILE))
}

/** Returns the way to withdraw it, which leaves alone the port of a server that has started since. */
export async function announceAdminPort(directory: string, port: number): Promise<() => Promise<void>> {
  await write(directory, PORT_FILE, String(port))
  return async () => {
    if ((await savedAdminPort(directory)) === String(port)) await rm(join(directory, PORT_FILE), { force: true })
  }
}
