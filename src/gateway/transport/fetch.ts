import { sendByFetch } from '../../cache/by-fetch.ts'
import type { Transport } from './transport.ts'

export function connect(origin: string): Transport {
  return {
    send: (request, call) => sendByFetch(request, { ...call, url: origin + request.target }),
    close: async () => {},
  }
}
