import { requestId as honoRequestId } from 'hono/request-id'
import * as v from 'valibot'
import { settableName } from '../http/field-schemas.ts'
import { callback, options } from '../support/schema.ts'
import { definePolicy, type Policy } from './kit/define.ts'
import { setRequestFields } from './kit/messages.ts'
import { once, sceneOf } from './kit/scene.ts'

export interface RequestIdOptions {
  /** Default `X-Request-Id`. */
  header?: string
  generator?: () => string
}

const schema = options({
  header: v.optional(settableName, 'X-Request-Id'),
  generator: v.optional(callback<() => string>()),
})

/**
 * Gives each request an id, or keeps a well-formed one that it came with. The origin and the client get it, and it
 * is `requestId`.
 *
 * @example
 * requestId()
 */
export const requestId: (options?: RequestIdOptions) => Policy = definePolicy(
  'requestId',
  schema,
  ({ header, generator = () => crypto.randomUUID() }, self) => {
    const identify = honoRequestId({ headerName: header, generator: (c) => once(sceneOf(c), self, generator) })
    return (c, next) =>
      identify(c, async () => {
        await setRequestFields(c, { [header]: c.get('requestId') })
        await next()
        // A stored reply may have the id of the request that fetched it.
        c.header(header, c.get('requestId'))
      })
  },
)
