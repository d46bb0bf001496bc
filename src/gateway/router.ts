import { TrieRouter } from 'hono/router/trie-router'
import { getPath } from 'hono/utils/url'
import { pathOf, unescapeBytes } from '../http/address.ts'
import { hostMatcher, nameAndPort } from '../http/host-pattern.ts'
import type { HttpRequest } from '../http/message.ts'

interface Matchable {
  readonly path: string
  readonly host?: string | undefined
  readonly methods?: readonly string[] | undefined
  readonly policies: readonly unknown[]
}

/** Hono's routers differ on some patterns, so everything here uses this one. */
export const newRouter = <Target>() => new TrieRouter<Target>()

/** What some origins ignore in a path: escapes, parameters, case, and doubled or final slashes. */
const HAS_OTHER_READING = /[%;A-Z]|\/\/|.\/$/

/**
 * Finds the first route that matches. The answer is `ambiguous` when an origin that reads paths loosely would take the
 * request for one that belongs to a route with policies, as it may take `//admin` or `/ADMIN` for `/admin`.
 */
export function createRouter<Target extends Matchable>(routes: readonly Target[]) {
  const findExactly = finder(routes, (path) => path)
  const findLoosely = routes.some(({ policies }) => policies.length > 0) ? finder(routes, loosePattern) : undefined

  return (request: HttpRequest): Target | 'ambiguous' | undefined => {
    const path = pathOf(request.target)
    const route = findExactly(request, decodedPath(path))
    if (!route || !findLoosely || !HAS_OTHER_READING.test(path)) return route
    const { loose, climbs } = looseReading(path)
    const other = findLoosely(request, loose)
    if (!other || other === route || other.policies.length === 0) return route
    // A later route is only a fallback, unless the path climbs out of the one that matched.
    return climbs || routes.indexOf(other) < routes.indexOf(route) ? 'ambiguous' : route
  }
}

function finder<Target extends Matchable>(routes: readonly Target[], patternOf: (path: string) => string) {
  const [first] = routes
  if (first?.path === '/*' && !first.host && !first.methods) return () => first
  // A router for each host that is named in full, so that a thousand sites with the same paths are not tried in turn.
  const routers = new Map<string, ReturnType<typeof newRouter<Candidate<Target>>>>()
  for (const [index, route] of routes.entries()) {
    const name = route.host === undefined || route.host.startsWith('*.') ? '' : nameAndPort(route.host)[0]
    const router = routers.get(name) ?? newRouter()
    routers.set(name, router)
    router.add('ALL', patternOf(route.path), {
      route,
      index,
      matchesHost: route.host ? hostMatcher(route.host) : () => true,
    })
  }
  const hasNames = routers.size > (routers.has('') ? 1 : 0)
  const findIn = (name: string, request: HttpRequest, path: string) =>
    routers
      .get(name)
      ?.match('ALL', path)[0]
      .find(([{ route, matchesHost }]) => matchesMethod(route, request) && matchesHost(request))?.[0]
  return (request: HttpRequest, path: string): Target | undefined => {
    const general = findIn('', request, path)
    const named = hasNames ? findIn(nameAndPort(request.host)[0], request, path) : undefined
    return (named && (!general || named.index < general.index) ? named : general)?.route
  }
}

interface Candidate<Target> {
  readonly route: Target
  readonly index: number
  readonly matchesHost: (request: HttpRequest) => boolean
}

/** As Hono decodes a path: all but the escapes of reserved characters. */
export function decodedPath(path: string): string {
  return path.includes('%') ? getPath({ url: `http://host${path}` } as Request) : path
}

export function looseReading(path: string): { loose: string; climbs: boolean } {
  const text = new TextDecoder().decode(Uint8Array.from(unescapeBytes(path), (char) => char.charCodeAt(0)))
  const segments = text.split(/[/\\]/).map((segment) => (segment.split(';', 1)[0] as string).toLowerCase())
  const kept: string[] = []
  for (const segment of segments) {
    if (segment === '..') kept.pop()
    else if (segment !== '' && segment !== '.') kept.push(segment)
  }
  return { loose: `/${kept.join('/')}`, climbs: segments.includes('..') }
}

function loosePattern(pattern: string): string {
  return pattern.replace(/(?<=\/)[^:/{}]+(?=\/|$)/g, (segment) => segment.toLowerCase()).replace(/(?<=.)\/$/, '')
}

function matchesMethod({ methods }: Matchable, { method }: HttpRequest): boolean {
  return !methods || methods.includes(method) || (method === 'HEAD' && methods.includes('GET'))
}
