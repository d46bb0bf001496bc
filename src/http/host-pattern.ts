import * as v from 'valibot'
import { text } from '../support/schema.ts'
import { normaliseHost } from './address.ts'
import type { Address } from './message.ts'

export const hostPattern = v.pipe(
  text,
  v.toLowerCase(),
  v.check(
    (pattern) => normaliseHost(pattern.replace(/^\*\./, ''), 'http') !== undefined,
    'is not a host; write a name such as "example.com" or "*.example.com"',
  ),
)

/** A final dot names the same host, and must not be a way round a route's policies. */
export function nameAndPort(host: string): [string, number | undefined] {
  const [, name = host, port] = /^(.*?)\.?(?::(\d+))?$/.exec(host) ?? []
  return [name, port === undefined ? undefined : Number(port)]
}

/** A pattern without a port matches any. */
export function hostMatcher(pattern: string): (address: Omit<Address, 'target'>) => boolean {
  const [wanted, wantedPort] = nameAndPort(pattern)
  return ({ host, scheme }) => {
    const [name, port = scheme === 'https' ? 443 : 80] = nameAndPort(host)
    return (wantedPort ?? port) === port && (wanted.startsWith('*.') ? name.endsWith(wanted.slice(1)) : name === wanted)
  }
}
