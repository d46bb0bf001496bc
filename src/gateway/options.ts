import type { Context, MiddlewareHandler } from 'hono'
import * as v from 'valibot'
import type { Backend } from '../backend/ports.ts'
import { hostEntries } from '../cache/create-cache.ts'
import { type CacheRules, rulesSchema } from '../cache/options.ts'
import { isToken } from '../http/fields.ts'
import { hostPattern } from '../http/host-pattern.ts'
import { rangeList } from '../http/ip.ts'
import type { Address } from '../http/message.ts'
import type { ErrorHook } from '../support/errors.ts'
import { byKind, callback, check, flawError, listOf, options, text } from '../support/schema.ts'
import { type AccessLogOptions, accessLogSchema } from './observers/access-log-options.ts'
import type { GatewayEvent } from './observers/events.ts'
import { type Tracer, tracerSchema } from './observers/open-telemetry.ts'
import { newRouter } from './path-index.ts'
import { allTraits, traitsOf } from './policy.ts'
import { decodedPath } from './router.ts'
import { type PoolSettings, poolSchema, type UpstreamOptions, urlSchema } from './upstream/options.ts'

export type Handler = (c: Context) => Response | Promise<Response>

export interface Route {
  /** A Hono path pattern, such as `/products/*` or `/users/:id`. */
  path: string
  /** A host name, or `*.example.com`. Without a port it matches any port. */
  host?: string
  /** GET implies HEAD. */
  methods?: readonly string[]
  /** The origin's URL, whose path goes before the request's, a pool, or a handler. A policy such as `batch` needs none. */
  upstream?: string | URL | UpstreamOptions | Handler
  /** Routes cache by default. */
  cache?: CacheRules | boolean
  /** Hono middleware. It runs after the gateway's own, outside the cache, and so on hits too. */
  policies?: readonly MiddlewareHandler[]
}

export interface GatewayOptions {
  /** Tried in order. */
  routes: readonly Route[]
  /** Goes before the path of every route. The origin gets the whole path. */
  basePath?: string
  /** Hono middleware for every request. */
  policies?: readonly MiddlewareHandler[]
  /** Default `memory()`. */
  backend?: Backend
  /** The addresses or CIDR ranges of proxies whose forwarding fields are believed. */
  trustedProxies?: readonly string[]
  /** Hears of every failure of an origin, handler or policy. Default `console.error`. */
  onError?: ErrorHook
  /** Writes a line for each request to standard output. */
  accessLog?: boolean | AccessLogOptions
  /** An OpenTelemetry tracer, which gets a span for each request and each fetch. */
  tracer?: Tracer
  /** Hears of requests, fetches, purges, refusals by a rate limit, and changes in a pool. No reply waits for it. */
  onEvent?: (event: GatewayEvent) => unknown
}

function compiles(pattern: string): boolean {
  try {
    newRouter().add('ALL', pattern, undefined)
    return true
  } catch {
    return false
  }
}

export const routePath = v.pipe(
  text,
  v.transform((pattern) => (pattern === '*' ? '/*' : pattern)),
  v.startsWith('/', 'is not a path; begin it with a slash, as in "/products/*"'),
  v.check(
    (pattern) => !/[^/]\*|\*[^/]/.test(pattern.replace(/\{.*\}/, '')),
    'has a * that is not a whole segment; write "/files/*", or a parameter such as "/files/:name{.+[.]pdf}"',
  ),
  v.check(compiles, 'is not a valid pattern'),
  // Requests are matched in their decoded form.
  v.transform((pattern) => pattern.replace(/(%[0-9a-f]{2})+/gi, (escapes) => decodedPath(`/${escapes}`).slice(1))),
)

function routeSchema<Policy extends v.GenericSchema>(policy: Policy) {
  return options({
    path: routePath,
    host: v.optional(hostPattern),
    methods: v.optional(listOf(v.pipe(text, v.check(isToken, 'is not a method'), v.toUpperCase()))),
    upstream: v.optional(byKind(urlSchema, { function: callback<Handler>(), object: poolSchema })),
    cache: v.optional(byKind(rulesSchema, { boolean: v.boolean() }), true),
    policies: v.optional(listOf(policy), []),
  })
}

export const trustedProxiesSchema = v.optional(rangeList, [])

const basePath = v.pipe(
  v.string('is not text'),
  v.regex(/^(\/[\w.~-]+)*\/?$/, 'is not a plain path, such as "/api"'),
  v.transform((path) => path.replace(/\/$/, '')),
)

/** A config file has other ways to write a policy, and nothing else of its own here. */
export function gatewayEntries<Policy extends v.GenericSchema>(policy: Policy) {
  return {
    routes: v.pipe(listOf(routeSchema(policy)), v.nonEmpty('has no routes')),
    basePath: v.optional(basePath, ''),
    policies: v.optional(listOf(policy), []),
    trustedProxies: trustedProxiesSchema,
    accessLog: v.optional(accessLogSchema),
    tracer: v.optional(tracerSchema),
    onEvent: v.optional(callback<NonNullable<GatewayOptions['onEvent']>>()),
    ...hostEntries,
  }
}

const schema = options(gatewayEntries(callback<MiddlewareHandler>()))

type GatewaySettings = v.InferOutput<typeof schema>
export type RouteSettings = GatewaySettings['routes'][number]

export function poolOf({ upstream }: RouteSettings): PoolSettings | undefined {
  return typeof upstream === 'object' && 'targets' in upstream ? upstream : undefined
}

/** A handler has none, and those of a canary are left out. */
export function originsOf({ upstream }: RouteSettings): Address[] {
  return typeof upstream !== 'object' ? [] : 'targets' in upstream ? upstream.targets.map(({ url }) => url) : [upstream]
}

export function checkGateway(given: GatewayOptions): GatewaySettings {
  const settings = check(schema, given)
  const routes = settings.routes.map((route, index) => {
    const { upstream, path } = route
    const policies = [...settings.policies, ...route.policies]
    const flaw = (problem: string) => flawError({ path: ['routes', index, 'upstream'], received: undefined, problem })
    if (!upstream && !allTraits(route.policies).some(({ answers }) => answers)) throw flaw('is required')
    const isRegional = poolOf(route)?.targets.some(({ regions }) => regions.length > 0)
    // Middleware of the user's own may be what places the client.
    if (isRegional && policies.every(traitsOf) && !allTraits(policies).some(({ name }) => name === 'geo')) {
      throw flaw('has regions, which need the geo policy to say where a client is')
    }
    return { ...route, path: settings.basePath && path === '/' ? settings.basePath : settings.basePath + path }
  })
  return { ...settings, routes }
}
