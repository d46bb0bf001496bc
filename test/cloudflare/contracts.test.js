import { afterAll, beforeAll, describe, test } from 'vitest'
import { coordinatorContract, storeContract } from '../../src/testing/index.ts'
import { plainFetch, read } from '../support/client.js'
import { COORDINATOR, startWorkerd, workerIn } from '../support/workerd.js'

let workerd
beforeAll(async () => {
  const source = workerIn('test/cloudflare/contracts-worker.js')
  workerd = await startWorkerd({
    main: { source, durableObjects: COORDINATOR, kvNamespaces: ['KV'], r2Buckets: ['R2'] },
  })
})
afterAll(() => workerd.stop())

describe.concurrent.each([
  ['cache-api', storeContract()],
  ['kv', storeContract()],
  ['r2', storeContract()],
  ['objects', coordinatorContract(undefined, { locks: true, counters: true, values: true })],
])('%s', (suite, cases) => {
  for (const { name } of cases) {
    test(name, async ({ expect }) => {
      const body = JSON.stringify({ suite, name })
      expect((await read(plainFetch(workerd.urls.main, '/', { method: 'POST', body }))).body).toBe('passed')
    })
  }
})
