import { poweredBy as honoPoweredBy } from 'hono/powered-by'
import * as v from 'valibot'
import { fieldValue } from '../http/field-schemas.ts'
import { byKind, options } from '../support/schema.ts'
import { definePolicy, type Policy } from './kit/define.ts'
import { withFixedFields } from './kit/fixed-fields.ts'

const schema = byKind(fieldValue, {
  object: v.pipe(
    options({ serverName: v.optional(fieldValue, 'Foreshore') }),
    v.transform(({ serverName }) => serverName),
  ),
})

/**
 * Sets X-Powered-By.
 *
 * @example
 * poweredBy('Shop')
 */
export const poweredBy: (options?: string | { serverName?: string }) => Policy = definePolicy(
  'poweredBy',
  schema,
  (serverName) => withFixedFields(honoPoweredBy({ serverName })),
)
