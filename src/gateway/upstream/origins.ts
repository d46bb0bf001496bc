import { connect } from '#transport'
import type { Upstream } from '../cache/upstream.ts'
import { getField, withField } from '../http/fields.ts'
import { SURROGATE_NAME } from '../http/governing-directives.ts'
import type { Address, HttpRequest, Reply } from '../http/message.ts'
import type { Client } from './inbound.ts'
import type { Transport } from './transport/transport.ts'
import type { Via } from './via.ts'

const CAPABILITY = `${SURROGATE_NAME}="Surrogate/1.0"`
/** Replies are stored and shared between processes, so theirs has no name of this process in it. */
const VIA_ON_REPLIES = ['Via', '1.1 foreshore']

/** A gateway's origin servers. Routes to the same one share its connections. */
export class Origins {
  readonly #transports = new Map<string, Transport>()
  readonly #via: Via

  constructor(via: Via) {
    this.#via = via
  }

  upstreamAt(address: Address): (client: Client) => Upstream {
    const origin = `${address.scheme}://${address.host}`
    const transport = this.#transports.get(origin) ?? connect(origin)
    this.#transports.set(origin, transport)
    const basePath = address.target.replace(/\/$/, '')

    const upstreamFor = (httpVersion: string): Upstream => ({
      address,
      send: async (request, call) => {
        const hops = hopsLeft(request)
        if (hops === 0) return lastHopReply(request)
        const own = hops === undefined ? request.fields : withField(request.fields, 'Max-Forwards', String(hops - 1))
        const fields = [...own, 'Via', `${httpVersion} ${this.#via.name}`, 'Surrogate-Capability', CAPABILITY]
        const reply = await transport.send({ ...request, target: basePath + request.target, fields }, call)
        return { ...reply, fields: reply.fields.concat(VIA_ON_REPLIES) }
      },
    })
    const usual = upstreamFor('1.1')
    return ({ httpVersion = '1.1' }) => (httpVersion === '1.1' ? usual : upstreamFor(httpVersion))
  }

  async close(): Promise<void> {
    await Promise.all(Array.from(this.#transports.values(), (transport) => transport.close()))
  }
}

/** RFC 9110 §7.6.2. */
function hopsLeft({ method, fields }: HttpRequest): number | undefined {
  const value = method === 'OPTIONS' || method === 'TRACE' ? getField(fields, 'max-forwards') : undefined
  return value !== undefined && /^\d{1,9}$/.test(value) ? Number(value) : undefined
}

/** A TRACE is not echoed, since that would show a script the cookies that came with it. */
function lastHopReply({ method }: HttpRequest): Reply {
  return { status: method === 'OPTIONS' ? 200 : 501, fields: ['Content-Length', '0'], body: null }
}
