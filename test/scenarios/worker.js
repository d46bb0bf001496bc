// The Worker in which scenarios run. A request that names no gateway is for the controls.

import * as foreshore from 'foreshore'
import { newFleet } from '../cloudflare/fleets.js'
import { controller, rigged } from './rigged.js'

export { ForeshoreCoordinator } from 'foreshore/cloudflare'

const gateways = new Map()
let url

const control = controller((settings, id) => {
  const { gateway, ...controls } = rigged(foreshore, settings, (clock) => newFleet()({ clock }))
  gateways.set(id, gateway)
  return { ...controls, url }
})

export default {
  fetch(request, env, ctx) {
    const headers = new Headers(request.headers)
    const gateway = gateways.get(headers.get('x-gateway'))
    headers.delete('x-gateway')
    if (gateway) return gateway.fetch(new Request(request, { headers, signal: request.signal }), env, ctx)
    url = new URL(request.url).origin
    return control(request)
  },
}
