import { isNarrowed } from '../../http/conditional.ts'
import { hasField, withoutFields } from '../../http/fields.ts'
import type { HttpRequest } from '../../http/message.ts'
import { toWebBody } from '../../support/bytes.ts'
import { originUnreachable } from '../../support/errors.ts'
import { isWorkers } from '../../support/workers/isolate.ts'
import type { Call } from '../fetching/upstream.ts'
import { headersOf, signalOf } from './messages.ts'
import { ofLength } from './workers.ts'

interface FetchCall extends Call {
  readonly url: string
  /** Settings that mean something to the runtime's `fetch` alone. */
  readonly init?: RequestInit | undefined
}

/** A Worker's `fetch` reads through its zone's cache, which our purges do not reach. */
const PAST_THE_ZONE = { cacheTtlByStatus: { '100-599': -1 } }

/** Makes one exchange with the global `fetch`, without following redirects. */
export async function sendByFetch(request: HttpRequest, { url, init, cancellation }: FetchCall): Promise<Response> {
  const fields = withoutFields(request.fields, 'host', 'expect')
  // To a conditional request `fetch` would add no-cache, which makes some servers send the whole reply.
  if (isNarrowed(fields) && !hasField(fields, 'cache-control')) fields.push('Cache-Control', 'max-age=0')
  const exchange = {
    ...init,
    ...(isWorkers && { cf: { ...PAST_THE_ZONE, ...Object(init).cf } }),
    method: request.method,
    headers: headersOf(fields),
    body: isWorkers ? ofLength(toWebBody(request.body), fields) : toWebBody(request.body),
    duplex: 'half',
    redirect: 'manual' as const,
    signal: signalOf(cancellation),
  }
  return fetchOrigin(url, exchange)
}

export function fetchOrigin(input: string | Request, init?: RequestInit): Promise<Response> {
  return fetch(input, init).catch((cause) => Promise.reject(originUnreachable(cause)))
}
