import type { Context, Hono } from 'hono'
import type { PurgeResult } from '../backend/ports.ts'
import type { PurgeOptions } from '../cache/purging/purge-request.ts'
import type { Cancellation } from '../support/cancellation.ts'
import { MB } from '../support/units.ts'
import { allowOnly, bodyOf, parseJson, refuse } from './exchange.ts'
import { progressResponse } from './progress.ts'
import { parseWarm, type Site, Warming } from './warm.ts'

const MAX_WARMINGS = 4

export interface CacheAccess {
  readonly purge: (options: PurgeOptions) => Promise<PurgeResult>
  readonly site: Site
}

export function mountCacheRoutes(app: Hono, { purge, site }: CacheAccess, stopping: Cancellation): void {
  /** Mounts a route that takes JSON of at most `limit` bytes. */
  const post = (
    name: 'purge' | 'warm',
    limit: number,
    example: string,
    act: (input: unknown, c: Context) => Promise<Response>,
  ) => {
    app.post(`/${name}`, async (c) => {
      const code = `invalid-${name}` as const
      const bytes = await bodyOf(c, limit)
      if (!bytes) return refuse({ status: 413, code, detail: `The body may have ${limit / MB} MB.` })
      return act(parseJson(bytes, code, example), c)
    })
    allowOnly(app, `/${name}`, 'POST')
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
}
