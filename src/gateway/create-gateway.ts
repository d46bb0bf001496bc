import type { Context } from 'hono'
import { memory } from '../backend/memory/index.ts'
import type { Backend, PurgeResult } from '../backend/ports.ts'
import { CacheNode } from '../cache/cache-node.ts'
import { createEngine } from '../cache/engine.ts'
import { failureReply } from '../cache/failure.ts'
import { handle } from '../cache/lifecycle.ts'
import { rulesSchema } from '../cache/options.ts'
import { pass } from '../cache/pass.ts'
import { type PurgeOptions, parsePurge } from '../cache/purge-request.ts'
import { fromRequest, toResponse, waitUntilOf } from '../cache/web.ts'
import { MAX_TARGET_LENGTH, urlOf } from '../http/address.ts'
import type { Reply } from '../http/message.ts'
import { problemReply, URI_TOO_LONG } from '../http/problem.ts'
import { discard } from '../support/bytes.ts'
import { Cancellation } from '../support/cancellation.ts'
import { reporter } from '../support/errors.ts'
import { check } from '../support/schema.ts'
import { forwarded, trustTest } from './forwarding.ts'
import { handlerUpstream } from './handler.ts'
import type { Dispatch } from './inbound.ts'
import { type GatewayOptions, gatewaySchema, type RouteSettings } from './options.ts'
import { Origins } from './origin.ts'
import { withPolicies } from './policies.ts'
import { createRouter } from './router.ts'
import { Via } from './via.ts'

export interface Gateway {
  /** Failures become RFC 9457 replies. It rejects only if the request's own signal aborts. */
  fetch(request: Request, env?: unknown, ctx?: unknown): Promise<Response>
  /** Reaches everything on the same backend. Rejects if the purge could not be recorded. */
  purge(options: PurgeOptions): Promise<PurgeResult>
  /** Ends any exchange with an origin, and closes the backend unless another cache or gateway is using it. */
  close(): Promise<void>
}

export interface Internals {
  readonly dispatch: Dispatch
  readonly report: (error: unknown) => void
}

const internals = new WeakMap<Gateway, Internals>()

/** The way in for runtime adapters, which spares them a Request and a Response for each exchange. */
export function internalsOf(gateway: Gateway): Internals | undefined {
  return internals.get(gateway)
}

const NO_ROUTE = { status: 404, code: 'no-route', detail: 'No route matches this request.' } as const
const AMBIGUOUS = {
  status: 400,
  code: 'ambiguous-path',
  detail: 'The path is another spelling of one that has a route of its own.',
} as const
const LOOP = { status: 508, code: 'loop', detail: 'The request came back to a gateway that had sent it on.' } as const

/**
 * A caching reverse proxy.
 *
 * @example
 * export default createGateway({ routes: [{ path: '/*', upstream: 'https://api.example.com' }] })
 */
export function createGateway(options: GatewayOptions): Gateway {
  const { routes, policies, trustedProxies, backend = memory(), onError } = check(gatewaySchema, options)
  const report = reporter(onError)
  const isTrusted = trustTest(trustedProxies)
  const via = new Via()
  const origins = new Origins(via)
  const fail = (error: unknown): Reply => {
    report(error)
    return failureReply(error)
  }
  const guard = (inner: Dispatch, path: string, own: RouteSettings['policies']): Dispatch =>
    policies.length + own.length === 0 ? inner : withPolicies({ path, policies: [...policies, ...own], inner, report })

  const findRoute = createRouter(
    routes.map((route) => {
      const inner = cached(route, { backend, origins, report, fail })
      return { ...route, dispatch: guard(inner, route.path, route.policies) }
    }),
  )
  const unrouted = guard(() => problemReply(NO_ROUTE), '*', [])

  const dispatch: Dispatch = (received, client) => {
    if (received.target.length > MAX_TARGET_LENGTH) return problemReply(URI_TOO_LONG)
    // Before the cache, where a looping request would wait on its own fetch.
    if (via.isLoop(received.fields)) return problemReply(LOOP)
    const request = forwarded(received, client, isTrusted(client.peer))
    const route = findRoute(request)
    return route === 'ambiguous' ? problemReply(AMBIGUOUS) : (route?.dispatch ?? unrouted)(request, client)
  }

  const leave = CacheNode.of(backend).join(report)
  const gateway: Gateway = {
    async fetch(request, env, ctx) {
      const waitUntil = waitUntilOf(ctx)
      const executionCtx = waitUntil && (ctx as Context['executionCtx'])
      const client = { cancellation: Cancellation.following(request.signal), env, executionCtx, waitUntil }
      const reply = await (async () => dispatch(fromRequest(request), client))().catch(fail)
      if (request.signal.aborted) discard(reply.body)
      request.signal.throwIfAborted()
      return toResponse(reply)
    },
    purge: async (purge) => CacheNode.of(backend).purge(parsePurge(purge)),
    close: () => origins.close().finally(leave),
  }
  internals.set(gateway, { dispatch, report })
  return gateway
}

interface Surroundings {
  readonly backend: Backend
  readonly origins: Origins
  readonly report: (error: unknown) => void
  readonly fail: (error: unknown) => Reply
}

/** A route's cache and upstream. One that does not cache still invalidates what other routes have stored. */
function cached(route: RouteSettings, { backend, origins, report, fail }: Surroundings): Dispatch {
  const { path, host, upstream: target, cache } = route
  const isHandler = typeof target === 'function'
  const upstreamFor = isHandler ? handlerUpstream(path, target) : origins.upstreamAt(target)
  const engine = createEngine({
    backend,
    rules: typeof cache === 'boolean' ? check(rulesSchema, {}) : cache,
    upstreamName: JSON.stringify([host, path, isHandler ? null : urlOf(target)]),
    report,
  })
  return (request, caller) => {
    const passage = { engine, request, upstream: upstreamFor(caller), caller }
    const reply = cache ? handle(passage) : pass(passage, 'bypass', 'cache-off')
    return reply instanceof Promise ? reply.catch(fail) : reply
  }
}
