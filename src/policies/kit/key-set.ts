import { createRemoteJWKSet, errors, type JWTVerifyGetKey } from 'jose'
import { ForeshoreError, systemCode } from '../../support/errors.ts'
import { DAY, SECOND } from '../../support/units.ts'

/** Between fetches for keys that are not in the set, which anybody can ask for. */
const COOL_DOWN = 5 * SECOND

/** A JWKS that is fetched again after `maxAge`, and at once for the first token that names a new key. */
export function rotatingKeys(url: string, maxAge: number): JWTVerifyGetKey {
  // jose's own cool-down counts from the last fetch of any kind, and so would refuse a key that has just come in.
  const keys = createRemoteJWKSet(new URL(url), { cacheMaxAge: maxAge, cooldownDuration: 1000 * DAY })
  let lookedAt = Number.NEGATIVE_INFINITY
  const find: JWTVerifyGetKey = async (header, token) => {
    try {
      return await keys(header, token)
    } catch (error) {
      if (!(error instanceof errors.JWKSNoMatchingKey)) throw error
      if (!keys.reloading && performance.now() - lookedAt < COOL_DOWN) throw error
      lookedAt = performance.now()
      await keys.reload()
      return keys(header, token)
    }
  }
  return async (header, token) => {
    try {
      return await find(header, token)
    } catch (cause) {
      const { JWKSNoMatchingKey, JWKSMultipleMatchingKeys, JOSENotSupported } = errors
      if ([JWKSNoMatchingKey, JWKSMultipleMatchingKeys, JOSENotSupported].some((kind) => cause instanceof kind))
        throw cause
      throw new ForeshoreError(
        'origin-unavailable',
        `The JWKS could not be fetched (${systemCode(cause) ?? 'no reply'})`,
        { cause },
      )
    }
  }
}
