import type { ValueTable } from '../ports.ts'
import type { DataCentre } from './data-centre.ts'
import type { Objects } from './objects.ts'

/** Live values in one object. A quarter of the lag goes on sharing reads within a data centre. */
export function objectValues(objects: Objects, dataCentre: DataCentre, lag: number): ValueTable {
  let wroteAt = Number.NEGATIVE_INFINITY
  return {
    lag: (lag * 3) / 4,
    write: (write) =>
      objects
        .at('values')
        .writeValue(write)
        .finally(() => {
          wroteAt = Date.now()
        }),
    async read(after) {
      const read = () => objects.at('values', { mayRepeat: true }).readValues(after)
      // A new copy, and a writer's, must have every write so far.
      if (after === 0 || Date.now() - wroteAt < lag) return read()
      return (await dataCentre.share(`values/${after}`, lag / 4, read)).answer
    },
    watch: () => () => {},
  }
}
