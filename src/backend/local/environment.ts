import { closeSync, fstatSync, mkdirSync, openSync, readSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import type { Database, DatabaseOptions, Key, RootDatabase } from 'lmdb'
import { ForeshoreError, systemCode } from '../../support/errors.ts'
import { unusable } from './directory.ts'

/** Writes that may wait for the lock at one time, which a paused process can hold for as long as it likes. */
const MAX_QUEUED = 10_000
const MAGIC = Buffer.from([0xde, 0xc0, 0xef, 0xbe])

export interface EnvironmentOptions {
  /** Each write is on the disk before it resolves, and the files are never thrown away. */
  readonly isDurable: boolean
}

/** One LMDB environment, which any number of processes may have open. */
export class Environment {
  readonly #root: RootDatabase
  #queued = 0
  #isClosed = false

  constructor(directory: string, { isDurable }: EnvironmentOptions) {
    // Loaded here, so that a program which never asks for a disk does not load a native module.
    const { open } = createRequire(import.meta.url)('lmdb') as typeof import('lmdb')
    try {
      if (!isLmdbOrAbsent(join(directory, 'data.mdb'))) {
        if (isDurable) throw new Error('its data.mdb is damaged')
        rmSync(directory, { recursive: true, force: true })
      }
      mkdirSync(directory, { recursive: true, mode: 0o700 })
      const syncing = isDurable ? { overlappingSync: false } : {}
      this.#root = open({ path: directory, noSubdir: false, maxReaders: 512, eventTurnBatching: false, ...syncing })
      // A killed process leaves its reader behind, which would keep freed pages from being used again.
      this.#root.readerCheck()
    } catch (cause) {
      throw unusable(directory, cause)
    }
  }

  table<Value, Name extends Key>(name: string, options: DatabaseOptions): Database<Value, Name> {
    return this.#root.openDB<Value, Name>(name, options)
  }

  /** Reads what is committed now, by any process. */
  read<Result>(action: () => Result): Result {
    if (this.#isClosed) throw new ForeshoreError('store-failed', 'The backend is closed')
    this.#root.resetReadTxn()
    return action()
  }

  /** Runs `action` under the one write lock. Those asked for at about the same time share a commit. */
  async write<Result>(action: () => Result): Promise<Result> {
    if (this.#isClosed) throw new ForeshoreError('store-failed', 'The backend is closed')
    if (this.#queued >= MAX_QUEUED) throw new ForeshoreError('store-failed', 'Too many writes are waiting for the disk')
    this.#queued++
    try {
      return await this.#root.transaction(action)
    } catch (error) {
      // The reason comes as a second promise, whose rejection would otherwise go unhandled.
      const cause = await Promise.resolve((error as { commitError?: Promise<never> }).commitError).then(
        () => error,
        (reason) => reason,
      )
      throw new ForeshoreError('store-failed', `The disk did not take a write (${(cause as Error).message})`, { cause })
    } finally {
      this.#queued--
    }
  }

  async close(): Promise<void> {
    this.#isClosed = true
    await this.#root.close()
  }
}

/** LMDB can bring the process down over a file that is not its own. */
function isLmdbOrAbsent(path: string): boolean {
  let descriptor: number | undefined
  try {
    descriptor = openSync(path, 'r')
    const start = Buffer.alloc(32)
    return fstatSync(descriptor).size === 0 || (readSync(descriptor, start) === start.length && start.includes(MAGIC))
  } catch (error) {
    if (systemCode(error) === 'ENOENT') return true
    throw error
  } finally {
    if (descriptor !== undefined) closeSync(descriptor)
  }
}
