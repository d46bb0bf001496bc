import { parseDirectives, toReplyDirectives } from '../../http/cache-control.ts'
import { type Fields, fieldLines, listMembers, withoutFields } from '../../http/fields.ts'
import { type Exchange, type Refusal, type Storable, type StoragePolicy, storability } from '../../http/storability.ts'
import { DAY } from '../../support/units.ts'

const CONTROL_FIELDS = ['cache-control', 'cdn-cache-control', 'surrogate-control']
export const TAG_FIELDS = ['cache-tag', 'surrogate-key', 'cache-groups']

/** What `storability` is given. */
export interface Case {
  readonly exchange: Exchange
  readonly policy: StoragePolicy
}

export interface Obstacles {
  readonly obstacles: readonly Refusal[]
  /** How the reply would be stored without them. */
  readonly cleared: Storable | undefined
}

/**
 * Every reason not to store a reply, beginning with the one that the cache gives. `storability` stops at the first, so
 * each is taken away in turn and it is asked again.
 */
export function obstaclesIn(given: Case): Obstacles {
  const obstacles: Refusal[] = []
  for (let rest = given; ; ) {
    const verdict = storability(rest.exchange, rest.policy)
    if (verdict.store) return { obstacles, cleared: verdict }
    if (obstacles.includes(verdict.reason)) return { obstacles, cleared: undefined }
    obstacles.push(verdict.reason)
    rest = without(verdict.reason, rest)
  }
}

function without(reason: Refusal, { exchange, policy }: Case): Case {
  const { fields, audience } = exchange
  const changed = (change: Partial<Exchange>, more?: Partial<StoragePolicy>) => ({
    exchange: { ...exchange, ...change },
    policy: { ...policy, ...more },
  })
  const dropping = (...names: string[]) => changed({ fields: withoutFields(fields, ...names) })
  switch (reason) {
    case 'no-store':
    case 'private':
      return changed({ fields: withoutDirective(fields, reason) })
    case 'status':
      return changed({ status: 200 }, { statuses: undefined })
    case 'request-no-store':
      return changed({ noStore: false })
    case 'authorization':
      return changed({ audience: { ...audience, authorized: false } })
    case 'cookie':
      return changed({ audience: { ...audience, cookies: false } })
    case 'set-cookie':
      return dropping('set-cookie')
    case 'vary-star':
      return dropping('vary')
    case 'event-stream':
      return dropping('content-type')
    case 'too-large':
      return dropping('content-length')
    case 'too-many-tags':
      return dropping(...TAG_FIELDS)
    case 'no-lifetime':
    case 'expired':
      return changed({ status: 200, audience: { ...audience, authorized: false, cookies: false } }, ANY_LIFETIME)
  }
}

const ANY_LIFETIME = { ttl: DAY, statuses: undefined }

/** `private="Set-Cookie"` stays, since it forbids nothing. */
function withoutDirective(fields: Fields, directive: string): Fields {
  const stays = (member: string) =>
    !member.toLowerCase().includes(directive) || toReplyDirectives(parseDirectives(member)).unsharedFields
  return [...fieldLines(fields)].flatMap(([name, value]) => [
    name,
    CONTROL_FIELDS.includes(name.toLowerCase()) ? listMembers(value).filter(stays).join(', ') : value,
  ])
}
