// The gateways of the scenario suite: in Bun on memory(), and in Deno on denoKv().

import * as foreshore from 'foreshore'
import { rigged } from '../../scenarios/rigged.js'
import { serveControls } from './controls.js'

const { serve, denoKv } = await import(globalThis.Bun ? 'foreshore/bun' : 'foreshore/deno')

serveControls(async (settings, prefix) => {
  const backendFor = denoKv && ((clock) => denoKv({ path: 'scenarios.db', prefix, clock }))
  const { gateway, ...controls } = rigged(foreshore, settings, backendFor)
  const { url, close } = await serve(gateway, { port: 0 })
  return { ...controls, url, close: () => gateway.close().then(close) }
})
