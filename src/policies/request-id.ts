import * as v from 'valibot'
import { settableName } from '../http/field-schemas.ts'
import { getField, withField } from '../http/fields.ts'
import { callback, options } from '../support/schema.ts'
import { definePolicy, type Policy } from './kit/define.ts'
import { once } from './kit/scene.ts'

export interface RequestIdOptions {
  /** Default `X-Request-Id`. */
  header?: string
  generator?: () => string
}

const schema = options({
  header: v.optional(settableName, 'X-Request-Id'),
  generator: v.optional(callback<() => string>()),
})

const WELL_FORMED = /^[\w=-]{1,255}$/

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
  ({ header, generator }, self) => ({
    gate({ fields }, scene) {
      const sent = getField(fields, header.toLowerCase()) ?? ''
      const id = WELL_FORMED.test(sent) ? sent : once(scene, self, () => generator?.() ?? crypto.randomUUID())
      if (scene.trail) scene.trail.requestId = id
      // A stored reply may have the id of the request that fetched it.
      return { adds: { field: header, variable: 'requestId', value: id }, finish: (own) => withField(own, header, id) }
    },
  }),
)
