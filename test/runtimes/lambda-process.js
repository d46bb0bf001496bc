// A function in a process of its own. As Lambda does, it is frozen the moment its handler has returned.

import { createGateway } from 'foreshore'
import { handle } from 'foreshore/lambda'
import { redis } from 'foreshore/redis'
import { context } from './lambda-events.js'

const [url, upstream] = process.argv.slice(2)
const backend = redis({ url, whenCutOff: 'revalidate' })
const handler = handle(createGateway({ backend, routes: [{ path: '/*', upstream }] }))

process.on('message', async (event) => {
  // A short message is written at once, so no turn of the event loop comes between these.
  process.send(await handler(event, context()))
  process.kill(process.pid, 'SIGSTOP')
})
process.send('ready')
