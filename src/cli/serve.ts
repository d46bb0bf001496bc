import { originSchema, trustedProxiesSchema } from '../gateway/options.ts'
import { urlOf } from '../http/address.ts'
import { check, positiveDuration, shown } from '../support/schema.ts'
import { type Command, type Flags, parseFlags, usageError } from './command.ts'
import type { Service } from './instance.ts'
import { runServer } from './server.ts'
import {
  BACKEND_FLAGS,
  BACKEND_FLAGS_HELP,
  SERVER_FLAGS,
  SERVER_FLAGS_HELP,
  serverSettings,
  withBackend,
} from './settings.ts'

const FLAGS = {
  origin: 'text',
  'origin-timeout': 'text',
  'trusted-proxies': 'text',
  ...SERVER_FLAGS,
  ...BACKEND_FLAGS,
} as const

/** Whoever gives one of these has forgotten the origin, and does not want a lock service. */
const CACHE_FLAGS = [
  'origin-timeout',
  'trusted-proxies',
  'memory-size',
  'disk-size',
  'max-object-size',
  'when-cut-off',
] as const

export const serve: Command = {
  help: `Usage: foreshore serve [--origin URL] [flags]

Runs a caching proxy in front of an origin, until SIGTERM or Ctrl-C. With no origin it is a lock service: --host and
--port then have the lock routes, which FORESHORE_LOCK_TOKEN opens.

  --origin URL           The site or API to put the cache in front of
  --origin-timeout TIME  How long it may take to begin a reply (default 30s)
  --trusted-proxies LIST Addresses or ranges, with commas, whose X-Forwarded fields are believed
${SERVER_FLAGS_HELP}
${BACKEND_FLAGS_HELP}

Example:
  foreshore serve --origin localhost:3000 --memory-size 1GB --workers 2`,

  async run(args) {
    const { flags, positionals } = parseFlags(args, FLAGS)
    if (positionals.length > 0)
      throw usageError(`${shown(positionals[0])} is not expected; give the origin with --origin`)
    const service = serviceOf(flags)
    const settings = withBackend(serverSettings(flags), flags)
    if (!service && !(settings.directory ?? settings.givenToken ?? settings.lockToken)) {
      throw usageError('A lock service with --no-disk needs FORESHORE_LOCK_TOKEN; for a cache, give --origin')
    }
    const role = service
      ? `in front of ${service.origin}`
      : `as a lock service with no origin; locks are ${settings.locksAre}`
    await runServer(settings, service, ({ url, adminLine }) => {
      console.log(`Foreshore is listening on ${url}, ${role}\n${adminLine}`)
    })
    return 0
  },
}

function serviceOf(flags: Flags<typeof FLAGS>): Service | undefined {
  if (flags.origin === undefined) {
    const cacheFlag = CACHE_FLAGS.find((name) => flags[name] !== undefined)
    if (!cacheFlag) return undefined
    throw usageError(`--origin is required with --${cacheFlag}, as in: foreshore serve --origin localhost:3000`)
  }
  const origin = urlOf(check(originSchema, flags.origin, { root: '--origin' })).replace(/\/$/, '')
  const originTimeout = flags['origin-timeout']
  if (originTimeout !== undefined) check(positiveDuration, originTimeout, { root: '--origin-timeout' })
  const trustedProxies = flags['trusted-proxies']?.split(',').map((range) => range.trim())
  check(trustedProxiesSchema, trustedProxies, { root: '--trusted-proxies' })
  return { origin, originTimeout, trustedProxies }
}
