import { type Context, Hono, type MiddlewareHandler } from 'hono'
import { ForeshoreError } from '../support/errors.ts'
import type { Client } from './inbound.ts'
import { newRouter } from './router.ts'

export interface Run<State> {
  readonly request: Request
  readonly client: Client
  readonly state: State
}

export interface Chain<State> {
  readonly path: string
  readonly middleware: readonly MiddlewareHandler[]
  readonly first?: (c: Context, state: State) => void
  readonly last: (c: Context, state: State) => Response | Promise<Response>
  /** Gives the reply to an error. Earlier middleware sees that reply on its way out. */
  readonly onError: (error: Error, c: Context) => Response
}

/** Runs middleware and a handler as a Hono app would, so that they get a real context with the route's parameters. */
export function honoChain<State>({
  path,
  middleware,
  first,
  last,
  onError,
}: Chain<State>): (run: Run<State>) => Promise<Response> {
  // `env` is the user's, so a request's state travels beside it.
  const states = new WeakMap<Request | Context, State>()
  const app = new Hono({ router: newRouter() })
  app.all('*', (c, next) => {
    const state = states.get(c.req.raw) as State
    states.set(c, state)
    first?.(c, state)
    return next()
  })
  for (const step of middleware) app.all(path, step)
  const answer = async (c: Context) => {
    const response = await last(c, states.get(c) as State)
    if (!response) throw new ForeshoreError('handler-failed', 'The handler did not return a Response')
    return response
  }
  app.all(path, answer)
  // A handler also gets the requests whose path a policy has rewritten.
  if (middleware.length === 0) app.all('*', answer)
  app.onError((error, c) => {
    if (!('getResponse' in error)) return onError(error, c)
    const response = error.getResponse()
    return c.newResponse(response.body, response)
  })
  return async ({ request, client, state }) => {
    states.set(request, state)
    return app.fetch(request, client.env, client.executionCtx)
  }
}
