// Replies that are open to everyone, and seem to be about one user.

import { getField, hasField } from '../../../http/fields.ts'
import type { Storable } from '../../../http/storability.ts'
import { HOUR, KB } from '../../../support/units.ts'
import { hash } from '../hash.ts'
import { credentialField, isAsset, isPersonalPath, isSessionCookie } from '../names.ts'
import type { Sighting } from '../sighting.ts'
import { cookiesSent, cookiesSet, namesOf } from './cookies.ts'

/** The subject for a request that a policy authenticated. Otherwise it is the field that says who is asking. */
export const IDENTITY_SUBJECT = '(identity)'
/** For a reply whose only sign is that it answers Authorization. Were it tallied with the others, it could refute them. */
export const AUTHORIZED_SUBJECT = '(authorized)'
/** For a request that says nothing of who is asking. */
export const ANONYMOUS_SUBJECT = '(anonymous)'

const MAX_SEARCHED = 4 * KB
const TOKEN_MEMBER = /"(access|refresh|id|csrf|session)_?token"\s*:\s*"[^"]/i
const MAIL_MEMBER = /"e_?mail(?:_?address)?"\s*:\s*"([^"@]{1,64})@/gi
/** Not a link to write to, a URL's user, or a file such as logo@2x.png. */
const MAIL_IN_TEXT = /(?:^|[\s>"'(=]|:\s)([\w.+-]{1,64})@[a-z][a-z\d-]{0,62}\.[a-z]/gi
const ROLE = /^(info|contact|support|help|hello|sales|press|office|team|admin|privacy|security|jobs|no-?reply)$/i

/** Whether a body begins with a token or a person's mail address. Unless `anywhere`, only in a JSON member. */
function looksPersonal({ sample }: Sighting, anywhere: boolean): boolean {
  const text = sample?.text.slice(0, MAX_SEARCHED) ?? ''
  if (TOKEN_MEMBER.test(text)) return true
  if (!text.includes('@')) return false
  return [...text.matchAll(anywhere ? MAIL_IN_TEXT : MAIL_MEMBER)].some(([, mailbox = '']) => !ROLE.test(mailbox))
}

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

function checkAnonymous(sighting: Sighting, { terms, lifetime }: Storable): void {
  const { visit } = sighting.judgement
  // Any credentials that get this far are in the key or in Vary, and any cookie may be.
  if (credentialField(visit.request.fields) || hasField(visit.request.fields, 'cookie')) return
  const hasPersonalPath = isPersonalPath(sighting.path)
  if ((!terms.public && !hasPersonalPath) || isAsset(sighting.path) || !looksPersonal(sighting, hasPersonalPath)) return
  sighting.charge({
    cause: 'personal-but-public',
    subject: ANONYMOUS_SUBJECT,
    lifetime: lifetime.duration,
    traits: ['personal-body', hasPersonalPath && 'personal-path'],
  })
}

function checkAsker(sighting: Sighting, verdict: Storable): void {
  const asker = askerOf(sighting, verdict.vary)
  if (!asker) {
    checkAnonymous(sighting, verdict)
    return
  }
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
  const hasPersonalBody = !isAsset(sighting.path) && looksPersonal(sighting, true)
  const hasSign = differsByUser || hasPersonalPath || hasPersonalBody
  if (!hasSign && (asker.subject !== 'authorization' || isAsset(sighting.path))) return
  sighting.charge({
    cause: 'personal-but-public',
    subject: hasSign ? asker.subject : AUTHORIZED_SUBJECT,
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
