import type { Context, MiddlewareHandler } from 'hono'
import ipaddr from 'ipaddr.js'
import * as v from 'valibot'
import type { Backend } from '../backend/ports.ts'
import { hostEntries } from '../cache/create-cache.ts'
import { type CacheRules, rulesSchema } from '../cache/options.ts'
import { addressOf, normaliseHost } from '../http/address.ts'
import { isToken } from '../http/fields.ts'
import type { Address } from '../http/message.ts'
import type { ErrorHook } from '../support/errors.ts'
import { callback, listOf, options, parsedBy, text } from '../support/schema.ts'
import { decodedPath, newRouter } from './router.ts'

export type Handler = (c: Context) => Response | Promise<Response>

export interface Route {
  /** A Hono path pattern, such as `/products/*` or `/users/:id`. */
  path: string
  /** A host name, or `*.example.com`. Without a port it matches any port. */
  host?: string
  /** GET implies HEAD. */
  methods?: readonly string[]
  /** The origin's URL, whose path goes before the request's, or a handler. */
  upstream: string | URL | Handler
  /** Routes cache by default. */
  cache?: CacheRules | boolean
  /** Hono middleware. It runs after the gateway's own, outside the cache, and so on hits too. */
  policies?: readonly MiddlewareHandler[]
}

export interface GatewayOptions {
  /** Tried in order. */
  routes: readonly Route[]
  /** Hono middleware for every request. */
  policies?: readonly MiddlewareHandler[]
  /** Default `memory()`. */
  backend?: Backend
  /** The addresses or CIDR ranges of proxies whose forwarding fields are believed. */
  trustedProxies?: readonly string[]
  /** Hears of every failure of an origin, handler or policy. Default `console.error`. */
  onError?: ErrorHook
}

/** `localhost:3000` is read as `http://localhost:3000`. */
function parseOrigin(given: string): Address | undefined {
  const hasScheme = /^[a-z][a-z0-9+.-]*:\/\//i.test(given)
  // Left to itself, the URL parser takes `3000` for an address and `http:/x` for a host and a path.
  if (/[?#@\s]/.test(given) || (!hasScheme && /^(\d+$|\/|https?(:\D|:?$|\/))/i.test(given))) return undefined
  return addressOf(hasScheme ? given : `${/^[^/]*:443(\/|$)/.test(given) ? 'https' : 'http'}://${given}`)
}

export const originSchema = parsedBy(
  parseOrigin,
  'is not an origin; write an http or https URL with no query or password, such as http://localhost:3000',
)

const upstream = v.lazy((input) =>
  typeof input === 'function'
    ? callback<Handler>()
    : v.pipe(
        v.unknown(),
        v.transform((value) => (value instanceof URL ? value.href : (value as string))),
        originSchema,
      ),
)

const host = v.pipe(
  text,
  v.toLowerCase(),
  v.check(
    (pattern) => normaliseHost(pattern.replace(/^\*\./, ''), 'http') !== undefined,
    'is not a host; write a name such as "example.com" or "*.example.com"',
  ),
)

function compiles(pattern: string): boolean {
  try {
    newRouter().add('ALL', pattern, undefined)
    return true
  } catch {
    return false
  }
}

const path = v.pipe(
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

const policies = v.optional(listOf(callback<MiddlewareHandler>()), [])

const route = options({
  path,
  host: v.optional(host),
  methods: v.optional(listOf(v.pipe(text, v.check(isToken, 'is not a method'), v.toUpperCase()))),
  upstream,
  cache: v.optional(
    v.lazy((input) => (typeof input === 'boolean' ? v.boolean() : rulesSchema)),
    true,
  ),
  policies,
})

function parseRange(given: string) {
  if (!ipaddr.IPv4.isValidFourPartDecimal(given.split('/', 1)[0] as string) && !given.includes(':')) return undefined
  const range = given.includes('/') ? given : `${given}/${given.includes(':') ? 128 : 32}`
  return ipaddr.isValidCIDR(range) ? ipaddr.parseCIDR(range) : undefined
}

export const trustedProxiesSchema = v.optional(
  listOf(parsedBy(parseRange, 'is not an address or a range, such as "10.0.0.0/8"')),
  [],
)

export const gatewaySchema = options({
  routes: v.pipe(listOf(route), v.nonEmpty('has no routes')),
  policies,
  trustedProxies: trustedProxiesSchema,
  ...hostEntries,
})

export type RouteSettings = v.InferOutput<typeof route>
export type AddressRange = NonNullable<ReturnType<typeof parseRange>>
