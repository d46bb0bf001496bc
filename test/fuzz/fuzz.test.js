import { expect, test } from 'vitest'
import { CAPS, describeFailure, fuzz } from './harness.js'
import { parsers } from './parsers/index.js'

const seed = Number(process.env.SEED ?? 9111)

test('every parser returns, or throws its own error, within the caps', { timeout: 120_000 }, async () => {
  // Far above any sound parser, and far below what a regression takes at its length.
  const { tried, failures } = await fuzz({ seed, count: 64, caps: { ...CAPS, ms: 3000 } })
  expect(failures.map(describeFailure)).toEqual([])
  for (const name of Object.keys(parsers)) expect(tried[name], name).toBeGreaterThan(64)
})

test('a parser that hangs, eats memory or throws is reported with its input, and the rest still run', async () => {
  const module = new URL('faulty-parsers.js', import.meta.url).href
  const run = (names, caps) => fuzz({ module, names, seed: 1, count: 1000, caps: { ...CAPS, ...caps } })
  expect((await run(['backtracks'])).failures).toMatchObject([{ kind: 'time', input: expect.stringMatching(/^a{25}/) }])

  const { tried, failures } = await run(['hoards', 'throws', 'stalls', 'refusesAll', 'sound'], { ms: 20_000, mb: 64 })
  const input = expect.stringContaining(';')
  expect(failures).toMatchObject([
    { name: 'hoards', kind: 'memory', input },
    { name: 'throws', kind: 'threw', input, detail: expect.stringContaining('Bad input') },
    { name: 'stalls', kind: 'crashed', input },
    { name: 'refusesAll', kind: 'threw', input: 'a' },
  ])
  expect(tried.sound).toBe(1001)
})
