// Replies that are open to everyone, and seem to be about one user.

import { getField } from '../../../http/fields.ts'
import type { Storable } from '../../../http/storability.ts'
import { HOUR, KB } from '../../../support/units.ts'
import { hash } from '../hash.ts'
import { credentialField, isPersonalPath, isSessionCookie } from '../names.ts'
import type { Sighting } from '../sighting.ts'
import { cookiesSent, cookiesSet, namesOf } from './cookies.ts'

/** The subject for a request that a policy authenticated. Otherwise it is the field that says who is asking. */
export const IDENTITY_SUBJECT = '(identity)'

const MAX_SEARCHED = 4 * KB
const PERSONAL_MEMBER =
  /"(e_?mail(_?address)?"\s*:\s*"[^"@]{1,64}@|(access|refresh|id|csrf|session)_?token"\s*:\s*"[^"])/i

export function checkPersonal(sighting: Sighting): void {
  const { exchange, reason, visit } = sighting.judgement
  if (exchange.audience.perUser) return
  const verdict = sighting.fresh ?? (reason === 'set-cookie' ? sighting.freshUnder({ setCookie: 'strip' }) : undefined)
  if (!verdict) return
  checkSessionSet(sighting, verdict)
  if (sighting.fresh && typeof visit.engine.rules.key !== 'function') checkAsker(sighting, verdict)
}

function checkSessionSet(sighting: Sighting, verdict: Storable): void {
  const isShared = sighting.fresh !== undefined
  if (isShared ? verdict.unsharedFields.includes('set-cookie') : !verdict.terms.public) return
  const isSession = ({ name, value }: { name: string; value: string }) => value !== '' && isSessionCookie(name)
  const names = namesOf(cookiesSet(sighting.judgement.exchange.fields).filter(isSession))
  if (names.length === 0) return
  const traits = [isShared ? 'shares-session' : 'sets-session'] as const
  sighting.charge({ cause: 'personal-but-public', subject: 'set-cookie', names, traits })
}

interface Asker {
  readonly subject: string
  readonly credential: string
  readonly names: string[]
}

/** Who the request says that it is from, if neither the key nor Vary takes that into account. */
function askerOf({ judgement: { visit, exchange } }: Sighting, vary: readonly string[]): Asker | undefined {
  const { request, engine, caller } = visit
  const isKeyed = (name: string) => vary.includes(name) || engine.keyOptions.headers?.includes(name)
  const field = credentialField(request.fields)
  if (field)
    return isKeyed(field) ? undefined : { subject: field, credential: getField(request.fields, field) ?? '', names: [] }
  if (isKeyed('cookie')) return undefined
  if (caller.identity !== undefined) return { subject: IDENTITY_SUBJECT, credential: caller.identity, names: [] }
  const sessions = exchange.audience.cookies
    ? cookiesSent(request.fields).filter(({ name }) => isSessionCookie(name))
    : []
  if (sessions.length === 0) return undefined
  return { subject: 'cookie', credential: sessions.map(({ text }) => text).join(), names: namesOf(sessions) }
}

function checkAsker(sighting: Sighting, verdict: Storable): void {
  const asker = askerOf(sighting, verdict.vary)
  if (!asker) return
  const { imagined, salt } = sighting.memory
  const mark = hash(salt, asker.credential)
  const lastId = sighting.variantId(hash(sighting.keyId, 'asker'), verdict.vary)
  const ownId = hash(lastId, asker.credential)
  const [last, own] = [imagined.get(lastId), imagined.get(ownId)]
  if (sighting.digest !== 0)
    for (const id of [lastId, ownId]) imagined.set(id, sighting.note(sighting.at + HOUR, mark), sighting.at)

  const likeness = last && last.mark !== mark ? sighting.likeness(last) : 'unknown'
  // Content that changes with time does not go back to what this user had, after another has had something else.
  const differsByUser = likeness === 'different' && own !== undefined && sighting.likeness(own) === 'same'
  const hasPersonalPath = isPersonalPath(sighting.path)
  const hasPersonalBody = PERSONAL_MEMBER.test(sighting.sample?.text.slice(0, MAX_SEARCHED) ?? '')
  if (!differsByUser && !hasPersonalPath && !hasPersonalBody) return
  sighting.charge({
    cause: 'personal-but-public',
    subject: asker.subject,
    names: asker.names,
    likeness,
    lifetime: verdict.lifetime.duration,
    traits: [
      differsByUser && 'differs-by-user',
      hasPersonalPath && 'personal-path',
      hasPersonalBody && 'personal-body',
    ],
  })
}
