import { sendByFetch } from '../../cache/by-fetch.ts'
import { fromResponse } from '../../cache/web.ts'
import type { Transport } from './transport.ts'

export const canSetHost: boolean = false

export function connect(origin: string): Transport {
  return {
    send: async (request, call) => fromResponse(await sendByFetch(request, { ...call, url: origin + request.target })),
    close: async () => {},
  }
}
