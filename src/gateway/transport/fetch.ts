import { sendByFetch } from '../../cache/web/by-fetch.ts'
import { fromResponse, replyOf } from '../../cache/web/messages.ts'
import { isWorkers } from '../../support/workers/isolate.ts'
import type { Transport } from './transport.ts'

const LEAVE_ENCODED = { encodeResponseBody: 'manual' } as RequestInit

export const canSetHost: boolean = false

export function connect(origin: string): Transport {
  return {
    async send(request, call) {
      const exchange = { ...call, url: origin + request.target }
      if (isWorkers) return replyOf(await sendByFetch(request, { ...exchange, init: LEAVE_ENCODED }))
      return fromResponse(await sendByFetch(request, exchange))
    },
    close: async () => {},
  }
}
