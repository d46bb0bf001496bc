// A program for Node, which scripts/check-package.js compiles against the installed package.

import { createServer } from 'node:http'
import { type Backend, createCache } from 'foreshore'
import { etcd } from 'foreshore/etcd'
import { type Config, connectMiddleware, type Listener, local, serve } from 'foreshore/node'
import { redis } from 'foreshore/redis'
import { gateway } from './web.js'

export const backends: Backend[] = [local(), redis({ url: 'redis://localhost' }), etcd({ endpoints: 'localhost:2379' })]
export const listener: Listener = await serve(gateway, { port: 0 })
export const config: Config = { port: 8787, routes: [{ path: '/*', upstream: 'localhost:3000' }] }

const cached = connectMiddleware(createCache())
createServer((request, reply) => cached(request, reply, () => reply.end('hi')))

// @ts-expect-error The options of TLS are Node's own.
redis({ url: 'rediss://localhost', tls: { rejectUnauthorized: 'no' } })
