import { compress as honoCompress } from 'hono/compress'
import * as v from 'valibot'
import { OF_THE_BYTES } from '../http/negotiation.ts'
import { options, size } from '../support/schema.ts'
import type { Size } from '../support/units.ts'
import { definePolicy, type Policy } from './kit/define.ts'

export interface CompressOptions {
  /** A body that is known to be shorter is left alone. Default `1KB`. */
  threshold?: Size
}

/** A compressor would hold back what these send a piece at a time. */
const LIVE = /^(text\/event-stream|application\/(x-)?(ndjson|jsonl|json-seq))/i

/**
 * Compresses each reply as it goes out. For what is stored as it is sent, the cache rule `compress` does it once.
 *
 * @example
 * policies: [compress(), esi()]
 */
export const compress: (options?: CompressOptions) => Policy = definePolicy(
  'compress',
  options({ threshold: v.optional(size, '1KB') }),
  ({ threshold }) => {
    const pack = honoCompress({ threshold })
    return async (c, next) => {
      await next()
      if (LIVE.test(c.res.headers.get('content-type') ?? '')) return
      const plain = c.res.headers.get('content-encoding') === null
      await pack(c, async () => {})
      if (!plain || c.res.headers.get('content-encoding') === null) return
      for (const name of OF_THE_BYTES) c.res.headers.delete(name)
    }
  },
)
