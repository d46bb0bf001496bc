/**
 * Judges a history: one record for each grant. Times are milliseconds on the machine's monotonic clock, which all its
 * processes share.
 *
 *   askedAt, gotAt   before and after the acquire
 *   trustedAt        the last time at which the holder's signal had not aborted
 *   promisedUntil    the start of the last call that was acknowledged, plus the ttl
 *   letGoAt          before the release, or null if there was none
 *   deniedAt         after the first answer that the lock was not held, or null
 */
export function violationsIn(history, registers = {}) {
  const violations = []
  const note = (kind, ...grants) => violations.push({ kind, grants })
  const endOf = (grant) => Math.min(grant.letGoAt ?? Infinity, Math.max(grant.trustedAt, grant.promisedUntil))

  for (const name of new Set(history.map((grant) => grant.name))) {
    const grants = history.filter((grant) => grant.name === name).sort((a, b) => a.gotAt - b.gotAt)
    // A holder that was paused can learn of its grant when that has long lapsed.
    const valid = grants.filter((grant) => endOf(grant) > grant.gotAt)
    let [latest, previous] = []
    for (const grant of valid) {
      if (latest && grant.gotAt < endOf(latest)) note('overlap', latest, grant)
      if (previous && grant.token <= previous.token) note('token fell', previous, grant)
      if (!latest || endOf(grant) > endOf(latest)) latest = grant
      previous = grant
    }

    let [done, highest] = [0]
    for (const grant of grants.toSorted((a, b) => a.askedAt - b.askedAt)) {
      for (; grants[done].gotAt < grant.askedAt; done++)
        if (!(highest?.token > grants[done].token)) highest = grants[done]
      if (highest?.token >= grant.token) note('token fell', highest, grant)
    }
    if (new Set(grants.map(({ token }) => token)).size < grants.length) note('token repeated')
  }

  for (const grant of history) {
    // A holder gives its lease up a little early, and says "lost" from then on.
    const promisedUntil = Math.max(grant.trustedAt, grant.promisedUntil - grant.ttl / 4)
    if (grant.deniedAt !== null && grant.deniedAt < promisedUntil) note('grant vanished', grant)
  }
  for (const { value, writes } of Object.values(registers)) if (value !== writes) note('update lost')
  return violations
}
