import type { ListChange, ListRow, Store } from '../backend/ports.ts'
import { randomHex } from '../support/digest.ts'
import { MINUTE } from '../support/units.ts'
import { type ContractCase, casesOf, expectSame } from './contract.ts'

/** Each character of `path` stands for one part of a key. */
const keyOf = (path: string) => Array.from(path, (digit) => `${digit.repeat(32)}/`).join('')
const row = (path: string, text = path, size = 1): ListRow => ({ key: keyOf(path), text, size })
const adding = (...rows: ListRow[]) => ({ add: { rows, ttl: MINUTE } })
const textsOf = (rows: ListRow[]) => rows.map(({ text }) => text)

function newList(store: Store) {
  const { lists } = store
  if (!lists) throw new Error(`The store ${store.name} should have lists, but has none`)
  const name = randomHex(32)
  return {
    store,
    lists,
    rows: () => lists.read(name, ''),
    texts: async (path = '') => textsOf(await lists.read(name, keyOf(path))),
    write: async (change: ListChange) => textsOf(await lists.write(name, change)).sort(),
  }
}

export function listContract(open: () => Store | Promise<Store>): ContractCase[] {
  return casesOf(async () => newList(await open()), {
    async 'lists rows in the order of their adding, all or by prefix, and keeps lists apart'({ store, texts, write }) {
      await write(adding(row('b21'), row('a11'), row('b12')))
      await write(adding(row('b11')))
      expectSame(await texts(), ['b21', 'a11', 'b12', 'b11'], 'The list')
      expectSame(await texts('b'), ['b21', 'b12', 'b11'], 'The rows under one part')
      expectSame(await texts('b1'), ['b12', 'b11'], 'The rows under two parts')
      expectSame(await texts('a11'), ['a11'], 'The rows under a whole key')
      expectSame([await texts('c'), await newList(store).texts()], [[], []], 'Another prefix and another list')
    },

    async 'gives back the key, text and size of a row'({ rows, write }) {
      const given = [row('1', '', 0), row('2', ` 7 "é\\\n\0~😀${'x'.repeat(70_000)} `, 2 ** 40)]
      await write(adding(...given))
      const parts = ({ key, text, size }: ListRow) => [key, text, size]
      expectSame((await rows()).map(parts), given.map(parts), 'The rows')
    },

    async 'moves a row that is replaced to the end, unless it is to be added only if absent'({ texts, write }) {
      await write(adding(row('1'), row('2')))
      expectSame(await write(adding(row('1', 'new'))), ['1'], 'What was replaced')
      const add = { rows: [row('2', 'unwanted'), row('3')], ttl: MINUTE, ifAbsent: true }
      expectSame(await write({ add }), [], 'What was replaced')
      expectSame(await texts(), ['2', 'new', '3'], 'The list')
    },

    async 'removes a row by its key, or only while it has a given text'({ texts, write }) {
      await write(adding(row('1'), row('2'), row('3')))
      const remove = [{ key: keyOf('1') }, row('2', 'other'), row('3'), { key: keyOf('4') }]
      expectSame(await write({ remove }), ['1', '3'], 'What was removed')
      expectSame(await texts(), ['2'], 'The list')
    },

    async 'trims the oldest rows, by their number and by their size'({ texts, write }) {
      await write(adding(row('3', '3', 10), row('2', '2', 10), row('1', '1', 10)))
      const trim = { maxRows: 3, maxSize: 30 }
      expectSame(await write({ ...adding(row('4', '4', 0)), trim }), ['3'], 'What left for the number')
      expectSame(await write({ ...adding(row('4', 'large', 20)), trim }), ['2', '4'], 'What left for the size')
      expectSame(await write({ trim: { maxRows: 0, maxSize: 0 } }), ['1', 'large'], 'What left for a bound of 0')
      await write({ ...adding(row('5', '5', 30)), trim })
      expectSame(await texts(), ['5'], 'The list')
    },

    async 'shows a write whole or not at all, and loses none when writes race'({ texts, write }) {
      const digits = [...'0123456789']
      const seen = await Promise.all(
        digits.map(async (digit) => {
          await write(adding(row(`a${digit}`, digit), row(`b${digit}`, digit)))
          return (await texts()).join('')
        }),
      )
      const final = (await texts()).join('')
      expectSame(/^(?:(\d)\1){10}$/.test(final), true, `Whether ${final} is ten pairs`)
      const torn = seen.filter((each) => each.length % 2 === 1 || !final.startsWith(each))
      expectSame(torn, [], 'The readings that no order of writes explains')
    },

    async 'gives a row to only one of the writes that race to remove it'({ write }) {
      await write(adding(row('1')))
      const removed = await Promise.all([1, 2, 3, 4].map(() => write({ remove: [row('1')] })))
      expectSame(removed.flat(), ['1'], 'What was removed')
    },

    async 'tells which values it holds'({ store, lists }) {
      const [kept, deleted] = [randomHex(32), randomHex(32)]
      for (const key of [kept, deleted]) await store.put(key, Uint8Array.of(1), { ttl: MINUTE, rank: 0 })
      await store.delete(deleted)
      expectSame(await lists.holds([deleted, kept, randomHex(32)]), [false, true, false], 'The answer')
    },
  })
}
