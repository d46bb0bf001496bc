import * as v from 'valibot'
import { addVariant } from '../cache/web/hono-context.ts'
import { fieldName } from '../http/field-schemas.ts'
import { normalisedValue, varyAlsoOn } from '../http/vary.ts'
import { byKind, oneOrMore, options } from '../support/schema.ts'
import { definePolicy, type Policy } from './kit/define.ts'
import { changeReply, headOf } from './kit/messages.ts'

const names = oneOrMore(v.pipe(fieldName, v.notValue('*', 'would match no request; write cache: false')))
const schema = byKind(names, {
  object: v.pipe(
    options({ headers: names }),
    v.transform(({ headers }) => headers),
  ),
})

/**
 * For an origin that leaves fields out of Vary. They join the key here, and Vary for the caches further down.
 *
 * @example
 * vary(['Accept', 'X-Tenant'])
 */
export const vary: (options: string | readonly string[] | { headers: readonly string[] }) => Policy = definePolicy(
  'vary',
  schema,
  (headers) => async (c, next) => {
    const { fields } = headOf(c)
    for (const name of headers) addVariant(c, name.toLowerCase(), normalisedValue(fields, name.toLowerCase()))
    await next()
    changeReply(c, (sent) => varyAlsoOn(sent, headers))
  },
)
