import type { Store } from '../ports.ts'
import { type Connection, Script } from './connection.ts'
import { redisLists } from './lists.ts'

const PUT = new Script(`
if (tonumber(redis.call('HGET', KEYS[1], 'rank')) or 0) > tonumber(ARGV[1]) then return 0 end
redis.call('HSET', KEYS[1], 'rank', ARGV[1], 'value', ARGV[3])
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return 1`)

/** Each value is a hash of its rank and its bytes, and expires by itself. */
export function redisStore(connection: Connection, prefix: string): Store {
  const keyOf = (key: string) => `${prefix}entry:${key}`
  return {
    name: 'redis',
    get: async (key) => (await connection.send((client) => client.hgetBuffer(keyOf(key), 'value'))) ?? undefined,
    async put(key, value, { ttl, rank }) {
      const bytes = Buffer.from(value.buffer, value.byteOffset, value.length)
      return (await connection.run(PUT, keyOf(key), rank, Math.max(1, Math.ceil(ttl)), bytes)) === 1
    },
    async delete(key) {
      await connection.send((client) => client.unlink(keyOf(key)))
    },
    lists: {
      ...redisLists(connection, prefix),
      // One command for each, since in a cluster they are on different servers.
      holds: (keys) =>
        connection.send((client) => Promise.all(keys.map(async (key) => (await client.exists(keyOf(key))) === 1))),
    },
  }
}
