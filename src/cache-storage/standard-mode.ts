import { fieldsOf, fromResponse, headersOf } from '../cache/web/messages.ts'
import { getField, hasField, listMembers, withoutFields } from '../http/fields.ts'
import { allowsBody } from '../http/status.ts'
import { fromWebStream, toWebBody } from '../support/bytes.ts'
import type { Mode } from './mode.ts'
import type { StoredResponse } from './stored-format.ts'

/** A response comes back as it went in, for as long as it is kept. */
export const standardMode: Mode = {
  deletesAllVariants: false,

  async admit(query, response, { intake }) {
    const { status, statusText, url, type, redirected } = response
    // A browser never shows a script this field. On a server it would give one user's session to the next.
    const fields = withoutFields(fieldsOf(response.headers), 'set-cookie')
    const vary = [...new Set(listMembers(getField(fields, 'vary')?.toLowerCase()))].sort()
    const labelled = hasField(fields, 'content-encoding') ? await fromResponse(response) : undefined
    const isEncoded = labelled && hasField(labelled.fields, 'content-encoding')
    const body = await intake.read(labelled ? labelled.body : response.body && fromWebStream(response.body))
    const fetched = url ? { url, type, redirected } : undefined
    return { query, vary, response: { status, statusText, fields, fetched, isEncoded, body } }
  },

  present({ status, statusText, fields, fetched, isEncoded, body }) {
    if (status === 0) return Response.error()
    const content = allowsBody(status) ? toWebBody(body) : null
    // Workers would otherwise encode such a body again.
    const coding = isEncoded && { encodeBody: 'manual' }
    const response = new Response(content, { status, statusText, headers: headersOf(fields), ...coding })
    return fetched ? asFetched(response, fetched) : response
  },
}

/** No constructor takes these properties. */
function asFetched(response: Response, fetched: NonNullable<StoredResponse['fetched']>): Response {
  const clone = response.clone.bind(response)
  return Object.defineProperties(response, {
    url: { value: fetched.url },
    type: { value: fetched.type },
    redirected: { value: fetched.redirected },
    clone: { value: () => asFetched(clone(), fetched), configurable: true },
  })
}
