import { type Context, Hono } from 'hono'
import type { PurgeResult } from '../backend/ports.ts'
import type { PurgeOptions } from '../cache/purge-request.ts'
import { toResponse } from '../cache/web.ts'
import { type Problem, problemDocument } from '../http/problem.ts'
import { fromWebStream, isStream, readUpTo } from '../support/bytes.ts'
import type { Cancellation } from '../support/cancellation.ts'
import { sha256 } from '../support/digest.ts'
import { hasCode } from '../support/errors.ts'
import { MB } from '../support/units.ts'
import { progressResponse } from './progress.ts'
import { parseWarm, type Site, Warming } from './warm.ts'

const MAX_WARMINGS = 4

export interface AdminOptions {
  /** Without one, only the probes are mounted. */
  readonly token: string | undefined
  readonly purge: (options: PurgeOptions) => Promise<PurgeResult>
  readonly site: Site
  /** `degraded` is cut off from the coordinator, and still serving. */
  readonly state: () => 'ready' | 'degraded' | 'draining'
  /** Ends the warming runs, which would otherwise hold up a drain. */
  readonly stopping: Cancellation
  readonly report: (error: unknown) => void
}

function refuse(problem: Problem, ...fields: string[]): Response {
  const reply = problemDocument(problem)
  return toResponse({ ...reply, fields: [...reply.fields, ...fields] })
}

export function adminApi({
  token,
  purge,
  site,
  state,
  stopping,
  report,
}: AdminOptions): (request: Request) => Response | Promise<Response> {
  const app = new Hono()
  app.get('/healthz', (c) => c.json({ status: 'ok' }))
  app.get('/readyz', (c) => {
    const status = state()
    return status === 'draining'
      ? refuse({ status: 503, code: 'not-ready', detail: 'No traffic is being taken.' })
      : c.json({ status })
  })
  app.notFound(() => refuse({ status: 404, code: 'no-route', detail: 'The admin API has no such route.' }))
  app.onError((error) => {
    if (hasCode(error, 'invalid-purge', 'invalid-warm'))
      return refuse({ status: 400, code: error.code, detail: error.message })
    report(error)
    if (hasCode(error, 'purge-failed')) return refuse({ status: 503, code: error.code, detail: error.message })
    return refuse({ status: 500, code: 'handler-failed', detail: 'The request could not be handled.' })
  })
  if (token === undefined) return app.fetch

  app.use(async (c, next) => {
    const given = /^Bearer +(\S+)$/i.exec(c.req.header('authorization') ?? '')?.[1] ?? ''
    // Comparing digests takes a time that tells nothing of the token.
    if ((await sha256(given)) === (await sha256(token))) return next()
    const detail = 'Send the admin token as Authorization: Bearer.'
    return refuse({ status: 401, code: 'admin-token', detail }, 'WWW-Authenticate', 'Bearer realm="foreshore"')
  })

  /** Mounts a route that takes JSON of at most `limit` bytes. */
  const post = (
    name: string,
    limit: number,
    example: string,
    act: (input: unknown, c: Context) => Promise<Response>,
  ) => {
    app.post(`/${name}`, async (c) => {
      const code = `invalid-${name}`
      const bytes = await readUpTo(c.req.raw.body && fromWebStream(c.req.raw.body), limit)
      if (isStream(bytes)) return refuse({ status: 413, code, detail: `The body may have ${limit / MB} MB.` })
      const input = parseJson(bytes)
      return input === undefined
        ? refuse({ status: 400, code, detail: `The body is not JSON; send, say, ${example}` })
        : act(input, c)
    })
    app.all(`/${name}`, () => refuse({ status: 405, code: 'method', detail: 'Use POST.' }, 'Allow', 'POST'))
  }

  post('purge', MB, '{"tags":["news"]}', async (input, c) => c.json(await purge(input as PurgeOptions)))

  const warmings = new Set<Warming>()
  stopping.onCancel(() => {
    for (const warming of warmings) warming.stop()
  })
  post('warm', 64 * MB, '{"urls":["/"]}', async (input, c) => {
    const warming = new Warming(site, parseWarm(input))
    if (warmings.size >= MAX_WARMINGS)
      return refuse({ status: 503, code: 'busy', detail: `${MAX_WARMINGS} runs are in progress.` })
    warmings.add(warming)
    const finished = warming.run().finally(() => warmings.delete(warming))
    if (c.req.header('accept')?.includes('application/x-ndjson')) return progressResponse(warming, finished)
    c.req.raw.signal.addEventListener('abort', () => warming.stop())
    return c.json(await finished)
  })
  return app.fetch
}

function parseJson(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(bytes))
  } catch {
    return undefined
  }
}
