// Adds a fixture, written by the build in dist/: node test/release/stored/record.js NAME ENGINE [PART...]

import { writeFileSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import { toText } from './bytes.js'
import { ENGINES } from './engines.js'

const SHARED = ['replies', 'pool', 'locks', 'values', 'rates', 'idempotency']
const TERMS = {
  local: { parts: [...SHARED, 'caches'], large: ['/long', '/huge'] },
  redis: { parts: [...SHARED, 'caches'] },
  etcd: { parts: ['locks'] },
  denoKv: { parts: SHARED, large: ['/long'] },
  cloudflare: { parts: SHARED, options: { kv: 'KV', r2: 'R2' } },
}

const [name, engine, ...parts] = process.argv.slice(2)
const terms = { ...TERMS[engine], ...(parts.length > 0 && { parts }), now: Date.now() }
const { seen, stored } = await ENGINES[engine]({ ...terms, age: 'old' })
const fixture = gzipSync(toText({ engine, terms, written: seen, stored }), { level: 9 })
// Never over one that is there.
writeFileSync(new URL(`../fixtures/${name}.json.gz`, import.meta.url), fixture, { flag: 'wx' })
