import { replyOf, signalOf, toRequest } from '../../cache/web/messages.ts'
import type { Dispatch } from '../../gateway/inbound.ts'

/** Lets a listener serve a plain fetch handler, with no cache in front of it. */
export function fetchDispatch(handler: (request: Request) => Response | Promise<Response>): Dispatch {
  return async (request, { cancellation }) => replyOf(await handler(toRequest(request, signalOf(cancellation))))
}
