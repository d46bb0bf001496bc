import { RegExpRouter } from 'hono/router/reg-exp-router'
import { SmartRouter } from 'hono/router/smart-router'
import { TrieRouter } from 'hono/router/trie-router'
import { getPath } from 'hono/utils/url'
import { pathOf } from '../http/address.ts'
import type { HttpRequest } from '../http/message.ts'
import { ForeshoreError } from '../support/errors.ts'
import { shown } from '../support/schema.ts'
import type { RouteSettings } from './options.ts'

type Matchable = Pick<RouteSettings, 'path' | 'host' | 'methods'>

/** Finds the first route that matches, with Hono's own routers, so that a path means here what it means there. */
export function createRouter<Target extends Matchable>(routes: readonly Target[]) {
  const router = new SmartRouter<Target>({ routers: [new RegExpRouter(), new TrieRouter()] })
  routes.forEach((route, index) => {
    checkPattern(route.path, index)
    router.add('ALL', route.path === '*' ? '/*' : route.path, route)
  })
  return ({ method, host, target }: HttpRequest): Target | undefined => {
    const path = pathOf(target)
    const decoded = path.includes('%') ? getPath({ url: `http://host${path}` } as Request) : path
    for (const [route] of router.match('ALL', decoded)[0]) {
      if (matchesMethod(route.methods, method) && (!route.host || matchesHost(route.host, host))) return route
    }
    return undefined
  }
}

/** Routers compile on the first request, which is too late to hear of a mistake. */
function checkPattern(path: string, index: number): void {
  try {
    new TrieRouter().add('ALL', path, undefined)
  } catch (cause) {
    throw new ForeshoreError('invalid-options', `routes[${index}].path: ${shown(path)} is not a valid pattern`, {
      cause,
    })
  }
}

function matchesMethod(methods: readonly string[] | undefined, method: string): boolean {
  return !methods || methods.includes(method) || (method === 'HEAD' && methods.includes('GET'))
}

function matchesHost(pattern: string, host: string): boolean {
  // A final dot names the same host, and must not be a way round a route's policies.
  const name = (/:\d+$/.test(pattern) ? host : host.replace(/:\d+$/, '')).replace(/\.(?=$|:\d+$)/, '')
  return pattern.startsWith('*.') ? name.endsWith(pattern.slice(1)) : name === pattern
}
