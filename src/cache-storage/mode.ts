import type { Put } from './entries.ts'
import type { Intake } from './intake.ts'
import type { Query } from './query.ts'
import type { StoredResponse } from './stored-format.ts'

/** What a cache makes of the HTTP in the messages that it is given. */
export interface Mode {
  /** Whether `delete` takes every variant of a URL, unless it is told otherwise. */
  readonly deletesAllVariants: boolean
  /** Reads or cancels the body. `undefined` leaves the cache as it is. */
  admit(query: Query, response: Response, context: { intake: Intake; now: number }): Promise<Put | undefined>
  /** Without a query, it gives the whole response. */
  present(stored: StoredResponse, now: number, query?: Query): Response
}
