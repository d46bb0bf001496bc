import type { Counters } from '../ports.ts'
import { type Counter, count } from '../rules/rate.ts'
import type { Database } from './database.ts'
import { expiringTable } from './records.ts'

export function kvCounters(database: Database): Counters {
  const update = expiringTable<Counter>(database, 'rate')
  return {
    take: (key, charge) =>
      update(key, (before, now) => {
        const { counter = before, verdict } = count(before, charge, now)
        return [counter, verdict]
      }),
  }
}
