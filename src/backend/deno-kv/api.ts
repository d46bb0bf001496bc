// The part of Deno KV's API that is used here.

export type Key = readonly (string | number)[]

export interface KvEntry {
  readonly key: Key
  readonly value: unknown
  /** Null if the key is absent. */
  readonly versionstamp: string | null
}

export interface Atomic {
  check(expected: Pick<KvEntry, 'key' | 'versionstamp'>): Atomic
  set(key: Key, value: unknown, options: { expireIn: number | undefined }): Atomic
  delete(key: Key): Atomic
  commit(): Promise<{ readonly ok: boolean }>
}

export interface Kv {
  get(key: Key): Promise<KvEntry>
  getMany(keys: readonly Key[]): Promise<KvEntry[]>
  list(selector: { prefix: Key; start?: Key }, options: { batchSize: number }): AsyncIterable<KvEntry>
  watch(keys: readonly Key[]): ReadableStream<KvEntry[]>
  atomic(): Atomic
  close(): void
}

export interface DenoWithKv {
  openKv?: (path?: string) => Promise<Kv>
}
