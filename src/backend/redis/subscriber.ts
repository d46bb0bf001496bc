import { SECOND } from '../../support/units.ts'
import type { Connection } from './connection.ts'

/** A subscriber only listens, so nothing else would show that its connection is dead. */
const RESUBSCRIBE_EVERY = 5 * SECOND

export interface Listener {
  onMessage(message: string): void
  /** Messages may have been missed until now. */
  onSubscribed(): void
}

/** Keeps a connection subscribed. A failure is mended by the next attempt, and until then heartbeats stand in. */
export class Subscriber {
  readonly #connection: Connection
  readonly #listeners = new Map<string, Listener>()
  readonly #timer = setInterval(() => this.#subscribe(false), RESUBSCRIBE_EVERY).unref()

  constructor(connection: Connection) {
    this.#connection = connection
    connection.client.on('ready', () => this.#subscribe(true))
    connection.client.on('message', (channel: string, message: string) =>
      this.#listeners.get(channel)?.onMessage(message),
    )
  }

  /** Call it before the connection is made. */
  listen(channel: string, listener: Listener): void {
    this.#listeners.set(channel, listener)
  }

  close(): void {
    clearInterval(this.#timer)
    this.#connection.close()
  }

  /** One at a time, so that a user who may not use one channel still has the others. */
  #subscribe(isNew: boolean): void {
    for (const [channel, listener] of this.#listeners) {
      const subscribing = this.#connection.send((client) => client.subscribe(channel))
      void subscribing.catch(() => {}).then(() => isNew && listener.onSubscribed())
    }
  }
}
