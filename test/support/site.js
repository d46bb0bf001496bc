import { onTestFinished } from 'vitest'
import { createCache } from '../../src/index.ts'
import { read } from './client.js'

/** A cache on `backend` in front of `respond`, closed after the test. */
export function site(backend, respond, options) {
  const errors = []
  const cache = createCache({ backend, onError: ({ code }) => errors.push(code), ...options })
  onTestFinished(cache.close)
  const wrapped = cache.wrap(respond)
  const fetch = (path, init) => wrapped(new Request(`http://shop.test${path}`, init))
  const send = (path, init) => read(fetch(path, init))
  return {
    errors,
    purge: cache.purge,
    close: cache.close,
    fetch,
    send,
    get: (path, headers) => send(path, { headers }),
  }
}

export const fresh = (body, headers) => new Response(body, { headers: { 'Cache-Control': 'max-age=60', ...headers } })
