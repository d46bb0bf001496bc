// A program for any runtime, which scripts/check-package.js compiles against the installed package.

import { type CacheRules, createCache, createGateway, ForeshoreError, type Route } from 'foreshore'
import { createLocks } from 'foreshore/locks'
import { cors, rateLimit } from 'foreshore/policies'

const rules: CacheRules = { defaultTtl: '5m' }
const routes: Route[] = [
  { path: '/products/*', upstream: 'https://api.example.com', cache: rules },
  { path: '/hello', upstream: (c) => c.text('hi'), policies: [rateLimit({ limit: 100, window: '1m' })] },
]
export const gateway = createGateway({ policies: [cors({ origin: ['https://shop.example.com'] })], routes })

export const total: number = await createCache().remember('total', { ttl: '5m' }, () => 42)
export const token: number = await createLocks().withLock('invoices', {}, ({ fencingToken }) => fencingToken)
export const isLate = (error: unknown) => error instanceof ForeshoreError && error.code === 'origin-timeout'

// @ts-expect-error A misspelt option shows that the types are real.
createCache({ defaultTTL: '1m' })
// @ts-expect-error So does a missing one.
rateLimit({ window: '1m' })
