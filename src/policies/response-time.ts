import * as v from 'valibot'
import { settableName } from '../http/field-schemas.ts'
import { withField } from '../http/fields.ts'
import { options, wholeNumber } from '../support/schema.ts'
import { definePolicy, type Policy } from './kit/define.ts'

export interface ResponseTimeOptions {
  /** Default `X-Response-Time`. */
  header?: string
  /** After the point. Default 0. */
  digits?: number
}

const schema = options({
  header: v.optional(settableName, 'X-Response-Time'),
  digits: v.optional(wholeNumber(0, 3), 0),
})

/**
 * Says how long the reply took to begin, as `12ms`.
 *
 * @example
 * responseTime({ digits: 1 })
 */
export const responseTime: (options?: ResponseTimeOptions) => Policy = definePolicy(
  'responseTime',
  schema,
  ({ header, digits }) => ({
    gate() {
      const startedAt = performance.now()
      return { finish: (fields) => withField(fields, header, `${(performance.now() - startedAt).toFixed(digits)}ms`) }
    },
  }),
)
