import * as v from 'valibot'
import { mapOf, secret, text } from '../support/schema.ts'
import { isToken } from './fields.ts'

export const fieldName = v.pipe(text, v.check(isToken, 'is not a valid name'))

const FRAMING = /^(host|content-length|transfer-encoding|connection|upgrade|te|trailer|keep-alive|expect)$/i

/** The name of a field that options may set or remove. */
export const settableName = v.pipe(
  fieldName,
  v.check((name) => !FRAMING.test(name), 'is a field that the gateway must write itself'),
)

/** No message shows one, since it may be a credential. */
export const fieldValue = v.pipe(
  secret(/^[\t -~]*$/, 'is not ASCII text; put a number in quotes'),
  // An HTTP/2 client drops a field that has a space at either end.
  v.trim(),
)

export const fieldValues = mapOf(settableName, fieldValue)
