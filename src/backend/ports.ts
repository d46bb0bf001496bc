import type { Clock } from '../support/clock.ts'

/**
 * Where a cache keeps its entries, and how its nodes agree. Get one from `memory()`; its members are internal.
 * Caches and gateways that are given the same backend share its memory and its purges.
 */
export interface Backend {
  /** The bound, in bytes, of the first tier: the process's own memory, which holds entries ready to send. */
  readonly memorySize: number
  /** The tiers after memory, nearest first. */
  readonly stores: readonly Store[]
  readonly coordinator: Coordinator
  readonly clock: Clock
}

/**
 * Holds bytes, and may lose any of them at any time. A store knows nothing of HTTP or of purges, so it need not be able
 * to list or search. Callers put a deadline on every call and treat a failure as a miss.
 */
export interface Store {
  /** A token that names this tier in Cache-Status. */
  readonly name: string
  /** Keys are 64 hexadecimal digits. A value past its expiry may still be returned. */
  get(key: string): Promise<Uint8Array | undefined>
  /** The value is of no use after `expiresAt`, in epoch milliseconds. The caller never changes `value` afterwards. */
  put(key: string, value: Uint8Array, options: { expiresAt: number }): Promise<void>
  delete(key: string): Promise<void>
}

/** Holds the little that must be exact. Each concern is a member of its own, so an engine can serve some and not all. */
export interface Coordinator {
  readonly purgeLog: PurgeLog
}

/** A numbered log. Numbers only rise, even if the log is lost, for as long as any store holds an entry. */
export interface PurgeLog {
  /** Resolves once this process's followers have applied the record. Rejects if it could not be recorded. */
  append(purge: Purge): Promise<PurgeResult>
  /** Starts with a call of `skipTo`, and then delivers every record once, in order. Returns the way to stop. */
  follow(follower: PurgeFollower): () => void
}

export interface PurgeFollower {
  /** The records up to `sequence` will not be delivered: they were trimmed, lost, or written before it followed. */
  skipTo(sequence: number): void
  apply(record: PurgeRecord): void
}

/** What to purge. A URL or prefix is `host/path`, or `/path` for every host, with every escape decoded. */
export interface Purge {
  readonly urls: readonly string[]
  readonly prefixes: readonly string[]
  readonly tags: readonly string[]
  readonly all: boolean
  readonly soft: boolean
}

export interface PurgeRecord extends Purge {
  readonly sequence: number
  /** When it was appended, in epoch milliseconds. Stale windows after a soft purge count from here. */
  readonly at: number
}

export interface PurgeResult {
  /** Every live node has applied the purge. */
  readonly complete: boolean
  /** The purge's number in the log. */
  readonly sequence: number
}
