import { MB, MINUTE } from '../../../support/units.ts'
import { BoundedMap } from '../../memory/bounded-map.ts'
import { type LeaseState, WAIVED_FOR } from '../../ports.ts'
import { Changes } from './changes.ts'

/** As long as KV may take to show a write elsewhere. */
const HAND_OVER_FOR = MINUTE
const LEASES_SIZE = 8 * MB
const LEASE_SIZE = 100

interface Holder {
  readonly token: number
  readonly position: number
  expiresAt: number
  isAwaited: boolean
  waived?: true
}

interface Parcel {
  readonly value: Uint8Array
  readonly rank: number
  readonly expiresAt: number
}

export interface Turn extends LeaseState {
  /** A reply is being held under the lease's name. */
  readonly hasParcel: boolean
}

// One bound for all the objects of an isolate, since they share its memory.
const holders = new BoundedMap<Holder>(LEASES_SIZE)
const parcels = new BoundedMap<Parcel>(32 * MB)

/** The leases of some keys, and the replies just fetched under them. It is all in memory: to lose it costs a fetch. */
export class ObjectFetches {
  readonly #id: string
  readonly #changes = new Changes()
  #lastToken = 0

  constructor(id: string) {
    this.#id = id
  }

  acquire(name: string, { ttl, position }: { ttl: number; position: number }): Turn {
    const now = Date.now()
    const known = this.#holder(name)
    if (known) known.isAwaited = true
    else this.#lastToken = Math.max(now * 1000, this.#lastToken + 1)
    const holder = known ?? { token: this.#lastToken, position, expiresAt: now + ttl, isAwaited: false }
    if (!known) holders.set(this.#id + name, holder, LEASE_SIZE)
    const { token, waived, expiresAt } = holder
    const hasParcel = this.#parcel(name) !== undefined
    return { granted: !known, waived, token, position: holder.position, expiresIn: expiresAt - now, hasParcel }
  }

  renew(name: string, token: number, ttl: number): boolean {
    const holder = this.#holder(name, token)
    if (holder) holder.expiresAt = Date.now() + ttl
    return holder !== undefined
  }

  release(name: string, token: number, waive: boolean): void {
    const holder = this.#holder(name, token)
    if (holder?.isAwaited && waive) Object.assign(holder, { waived: true, expiresAt: Date.now() + WAIVED_FOR })
    else if (holder) holders.delete(this.#id + name)
    if (holder?.isAwaited) this.#changes.announce()
  }

  /** Resolves with true once `token` has given up the lease. */
  released(name: string, token: number, timeout: number): Promise<true | undefined> {
    const isHeld = (holder = this.#holder(name, token)) => holder && !holder.waived
    return this.#changes.until(timeout, () => (isHeld() ? undefined : true))
  }

  get(key: string): Uint8Array | undefined {
    return this.#parcel(key)?.value
  }

  put(key: string, value: Uint8Array, rank: number): boolean {
    if ((this.#parcel(key)?.rank ?? rank) > rank) return false
    parcels.set(this.#id + key, { value, rank, expiresAt: Date.now() + HAND_OVER_FOR }, value.length)
    return true
  }

  delete(key: string): void {
    parcels.delete(this.#id + key)
  }

  #holder(name: string, token?: number): Holder | undefined {
    const holder = holders.get(this.#id + name)
    return holder && holder.expiresAt > Date.now() && (token ?? holder.token) === holder.token ? holder : undefined
  }

  #parcel(key: string): Parcel | undefined {
    const parcel = parcels.peek(this.#id + key)
    return parcel && parcel.expiresAt > Date.now() ? parcel : undefined
  }
}
