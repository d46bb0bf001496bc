import { tailor } from '../cache/replies/respond.ts'
import { fromResponse, toResponse } from '../cache/web/messages.ts'
import { validatorsOf } from '../http/conditional.ts'
import { hasField, withField, withoutFields } from '../http/fields.ts'
import { allowsBody } from '../http/status.ts'
import { type StoragePolicy, storability } from '../http/storability.ts'
import { discard, NO_BYTES } from '../support/bytes.ts'
import { SECOND } from '../support/units.ts'
import type { Mode } from './mode.ts'

/** The origin's word and nothing else. The size is for the intake to check. */
const POLICY: StoragePolicy = {
  ignoreOriginDirectives: [],
  setCookie: 'bypass',
  staleIfUnreachable: 0,
  maxEntrySize: Number.POSITIVE_INFINITY,
  tags: [],
}

/** Only the fields of a request decide what part of a reply it gets. */
const ANY_GET = { method: 'GET', scheme: 'https', host: '', target: '/', body: null } as const

/** A shared HTTP cache that never asks an origin, as edge runtimes have it: what is not fresh is not there. */
export const httpMode: Mode = {
  deletesAllVariants: true,

  async admit(query, response, { intake, now }) {
    if (response.type === 'error') throw new TypeError('An error response cannot be cached in http mode')
    const { status, statusText = '', fields, body } = await fromResponse(response)
    const audience = { authorized: query.has('authorization'), cookies: query.has('cookie'), perUser: false }
    const timing = { requestedAt: now, receivedAt: now }
    const verdict = storability({ method: 'GET', audience, noStore: false, status, fields, ...timing }, POLICY)
    if (!verdict.store || verdict.terms.freshUntil <= now) {
      discard(body)
      // A reply that could be shared, were it fresh, shows that the one before it is out of date.
      const supersedes = verdict.store || verdict.reason === 'expired' || verdict.reason === 'no-lifetime'
      return supersedes ? { query, vary: [] } : undefined
    }

    const { vary, unsharedFields, terms } = verdict
    const content = await intake.read(body)
    const shared = withoutFields(fields, 'age', ...unsharedFields)
    const measured = allowsBody(status) ? withField(shared, 'Content-Length', String(content?.length ?? 0)) : shared
    const stored = { status, statusText, fields: measured, bornAt: terms.bornAt, body: content }
    return { query, vary, response: stored, expiresAt: terms.freshUntil }
  },

  present({ status, statusText, fields, bornAt = 0, body }, now, query) {
    const validators = validatorsOf(fields, now)
    // Edge caches do not let Date stand in for Last-Modified.
    const modifiedAt = hasField(fields, 'last-modified') ? validators.modifiedAt : Number.POSITIVE_INFINITY
    const whole = {
      status,
      statusText,
      clientFields: fields,
      body: body ?? NO_BYTES,
      encodings: [],
      validators: { ...validators, modifiedAt },
    }
    const extra = ['Age', String(Math.max(0, Math.floor((now - bornAt) / SECOND)))]
    return toResponse(tailor(whole, { ...ANY_GET, fields: query?.fields ?? [] }, { extra, now }))
  },
}
