import { Hono } from 'hono'
import type { PurgeResult } from '../backend/ports.ts'
import type { PurgeOptions } from '../cache/purge-request.ts'
import { toResponse } from '../cache/web.ts'
import { type Problem, problemDocument } from '../http/problem.ts'
import { fromWebStream, isStream, readUpTo } from '../support/bytes.ts'
import { sha256 } from '../support/digest.ts'
import { hasCode } from '../support/errors.ts'
import { MB } from '../support/units.ts'

const MAX_BODY = MB

export interface AdminOptions {
  /** Without one, only the probes are mounted. */
  readonly token: string | undefined
  readonly purge: (options: PurgeOptions) => Promise<PurgeResult>
  readonly isReady: () => boolean
  readonly report: (error: unknown) => void
}

function refuse(problem: Problem, ...fields: string[]): Response {
  const reply = problemDocument(problem)
  return toResponse({ ...reply, fields: [...reply.fields, ...fields] })
}

export function adminApi({
  token,
  purge,
  isReady,
  report,
}: AdminOptions): (request: Request) => Response | Promise<Response> {
  const app = new Hono()
  app.get('/healthz', (c) => c.json({ status: 'ok' }))
  app.get('/readyz', (c) =>
    isReady()
      ? c.json({ status: 'ready' })
      : refuse({ status: 503, code: 'not-ready', detail: 'No traffic is being taken.' }),
  )
  app.notFound(() => refuse({ status: 404, code: 'no-route', detail: 'The admin API has no such route.' }))
  app.onError((error) => {
    if (hasCode(error, 'invalid-purge')) return refuse({ status: 400, code: error.code, detail: error.message })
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
  app.post('/purge', async (c) => {
    const bytes = await readUpTo(c.req.raw.body && fromWebStream(c.req.raw.body), MAX_BODY)
    if (isStream(bytes)) return refuse({ status: 413, code: 'invalid-purge', detail: 'The body may have 1 MB.' })
    const options = parseJson(bytes)
    if (options !== undefined) return c.json(await purge(options as PurgeOptions))
    return refuse({ status: 400, code: 'invalid-purge', detail: 'The body is not JSON; send, say, {"tags":["news"]}' })
  })
  app.all('/purge', () => refuse({ status: 405, code: 'method', detail: 'Purge with POST.' }, 'Allow', 'POST'))
  return app.fetch
}

function parseJson(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(bytes))
  } catch {
    return undefined
  }
}
