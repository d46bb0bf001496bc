import * as v from 'valibot'
import { fromResponse, replyOf, toResponse } from '../cache/web/messages.ts'
import { isNotModified, notModifiedFields } from '../http/conditional.ts'
import { contentLength, getField, hasField, mediaType } from '../http/fields.ts'
import { isRetrieval, type Reply } from '../http/message.ts'
import { discard, isStream, readUpTo } from '../support/bytes.ts'
import { sha256 } from '../support/digest.ts'
import { flag, options } from '../support/schema.ts'
import { MAX_REWRITTEN } from './kit/bodies.ts'
import { definePolicy, type Policy } from './kit/define.ts'
import { replaceReply } from './kit/messages.ts'

export interface EtagOptions {
  weak?: boolean
}

/**
 * Gives a reply that has no ETag one from its body, and answers 304 to it. For what is stored as it is sent, the cache
 * rule `etag` does it once.
 *
 * @example
 * policies: [etag(), transformJson({ omit: 'cost' })]
 */
export const etag: (options?: EtagOptions) => Policy = definePolicy(
  'etag',
  options({ weak: v.optional(flag, false) }),
  ({ weak }) =>
    async (c, next) => {
      const condition = c.req.header('if-none-match')
      await next()
      if (!isRetrieval(c.req.method) || c.res.status !== 200) return
      if (canBeTagged(replyOf(c.res))) replaceReply(c, toResponse(await tagged(await fromResponse(c.res), weak)))
      if (condition === undefined) return
      const { fields, body } = replyOf(c.res)
      const validators = { etag: getField(fields, 'etag'), modifiedAt: 0, strongDate: false }
      if (!isNotModified(['If-None-Match', condition], validators, 0)) return
      discard(body)
      replaceReply(c, toResponse({ status: 304, fields: notModifiedFields(fields), body: null }))
    },
)

function canBeTagged({ fields, body }: Reply): boolean {
  const isEndless = /event-stream|ndjson/.test(mediaType(fields)) || (contentLength(fields) ?? 0) > MAX_REWRITTEN
  return body !== null && !isEndless && !hasField(fields, 'etag')
}

async function tagged(reply: Reply, isWeak: boolean): Promise<Reply> {
  const body = await readUpTo(reply.body, MAX_REWRITTEN)
  const own = isStream(body) ? [] : ['ETag', `${isWeak ? 'W/' : ''}"${(await sha256(body)).slice(0, 32)}"`]
  return { ...reply, fields: [...reply.fields, ...own], body }
}
