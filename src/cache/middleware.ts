import { type Context, Hono, type MiddlewareHandler, type Next, type ValidationTargets } from 'hono'
import { matchedRoutes } from 'hono/route'
import { Cancellation } from '../support/cancellation.ts'
import { ForeshoreError } from '../support/errors.ts'
import type { Engine } from './engine.ts'
import { bodyIn, callerIn, executionContextOf, setReply, takeEarlyFields } from './hono-context.ts'
import { isForCache, passAround, respondTo } from './in-front.ts'
import type { Upstream } from './upstream.ts'
import { fromRequest, fromResponse, signalOf, toRequest, toResponse } from './web.ts'

export function middleware(engine: Engine): MiddlewareHandler {
  const self: MiddlewareHandler = async (c, next) => {
    const { raw } = c.req
    if (raw.headers.has('upgrade')) return next()
    const early = takeEarlyFields(c)
    const respond = async () => {
      if (!isForCache(engine, raw)) return toResponse(await passAround(engine, raw, () => runNext(c, next, raw)))
      const request = { ...fromRequest(raw), body: await bodyIn(c) }
      // The handler runs in this request's context, so the request stays until it is done even if its client leaves.
      const caller = { ...callerIn(c), cancellation: new Cancellation() }
      return respondTo({ engine, request, upstream: restOfApp(c, next, self), caller })
    }
    try {
      setReply(c, await respond(), early)
    } catch (error) {
      // The app's error handler builds its reply from the early fields.
      setReply(c, new Response(null), early)
      throw error
    }
  }
  return self
}

async function runNext(c: Context, next: Next, request: Request): Promise<Response> {
  const { raw } = c.req
  c.req.raw = request
  try {
    await next()
  } finally {
    c.req.raw = raw
  }
  if (!c.finalized) throw new ForeshoreError('handler-failed', 'The handler did not return a Response')
  return c.res
}

/** Hono's `next` works once, and only before the reply is sent. Any other fetch runs the later handlers afresh. */
function restOfApp(c: Context, next: Next, self: MiddlewareHandler): Upstream {
  const [own, ...later] = matchedRoutes(c).slice(c.req.routeIndex)
  // Wrapped in other middleware, it cannot tell what would run after it.
  const once = own?.handler !== self
  let isNextUsed = false
  return {
    once,
    async send(sent, { cancellation, background }) {
      const request = toRequest(sent, signalOf(cancellation))
      if (background || isNextUsed) return fromResponse(await replay(c, later, request))
      isNextUsed = true
      return fromResponse(await runNext(c, next, request))
    },
  }
}

const VALIDATED: (keyof ValidationTargets)[] = ['json', 'form', 'query', 'param', 'header', 'cookie']

function replay(c: Context, routes: ReturnType<typeof matchedRoutes>, request: Request): Response | Promise<Response> {
  const app = new Hono({ getPath: () => c.req.path })
  app.use((again: Context, next) => {
    for (const [name, value] of Object.entries(c.var)) again.set(name, value)
    for (const target of VALIDATED) again.req.addValidatedData(target, c.req.valid(target as never))
    // The app's renderer is bound to the first context, so only its markup is taken.
    again.setRenderer(async (...content) => again.html(await (await c.render(...content)).text()))
    return next()
  })
  for (const { method, path, handler } of routes) app.on(method, path, handler)
  // The app's own pages for these are out of reach, and ours must not be stored in their place.
  app.notFound(() => {
    throw new ForeshoreError('handler-failed', 'No handler answered a repeated request')
  })
  app.onError((error) => {
    throw error
  })
  return app.fetch(request, c.env, executionContextOf(c))
}
