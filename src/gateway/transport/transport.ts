import type { Call } from '../../cache/fetching/upstream.ts'
import type { HttpRequest, Reply } from '../../http/message.ts'

/** The connections to one origin. The package's `#transport` import picks the kind that suits the runtime. */
export interface Transport {
  /** The request's `target` is the origin's whole path and query. Its Host field is replaced with `host`, or the origin's. */
  send(request: HttpRequest, call: Call, host?: string): Promise<Reply>
  close(): Promise<void>
}
