import { isIP } from 'node:net'

/** An address or a name, with no port. */
export function isListenHost(host: string): boolean {
  return isIP(host) !== 0 || /^[\w.-]+$/.test(host)
}
