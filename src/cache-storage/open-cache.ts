import { MB } from '../support/units.ts'
import { Entries } from './entries.ts'
import { addName } from './names.ts'
import type { Settings } from './options.ts'
import { Pending } from './pending.ts'
import { Storage } from './storage.ts'
import { listName } from './stored-format.ts'

/** How much of a deleted cache is kept for those who still hold it. */
const MAX_DETACHED = 64 * MB

/** `undefined` is the name of `caches.default`. Each mode has its own list, since neither can trust the other's. */
export async function entriesOf(name: string | undefined, settings: Settings): Promise<Entries> {
  if (name === undefined) return new Entries({ ...settings, list: await listName('default') })
  // Another process may have deleted the cache, or the store may have lost its name.
  const afterPut = () => addName(settings.storage, name)
  return new Entries({ ...settings, list: await listName(settings.mode, name), afterPut })
}

/** What the Cache objects for one name share, so that they can all outlive its deletion, as the standard wants. */
export class OpenCache {
  readonly settings: Settings
  readonly #name: string | undefined
  readonly #uses = new Pending()
  readonly #detaching = new Pending()
  #entries: Entries | undefined

  constructor(name: string | undefined, settings: Settings) {
    this.#name = name
    this.settings = settings
  }

  use<Result>(action: (entries: Entries) => Promise<Result>): Promise<Result> {
    return this.#uses.track(this.#detaching.settled().then(async () => action(await this.#current())))
  }

  /** Has `erase` delete the stored cache, and goes on with a copy, which is freed with the last Cache that holds it. */
  detach<Result>(erase: () => Promise<Result>): Promise<Result> {
    const move = async () => {
      // Twice the size, so that the store's own bookkeeping pushes out nothing that was copied.
      const memory = Storage.inMemory(2 * MAX_DETACHED, this.settings.storage.clock)
      const copy = await (await this.#current()).copyTo(memory, MAX_DETACHED)
      const result = await erase()
      this.#entries = copy
      return result
    }
    return this.#detaching.track(this.#uses.settled().then(move))
  }

  async #current(): Promise<Entries> {
    this.#entries ??= await entriesOf(this.#name, this.settings)
    return this.#entries
  }
}
