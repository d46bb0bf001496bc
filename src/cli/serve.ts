import { originSchema, trustedProxiesSchema } from '../gateway/options.ts'
import { urlOf } from '../http/address.ts'
import { check, positiveDuration, shown } from '../support/schema.ts'
import { type Command, parseFlags, usageError } from './command.ts'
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

export const serve: Command = {
  help: `Usage: foreshore serve --origin URL [flags]

Runs a caching proxy in front of an origin, until SIGTERM or Ctrl-C.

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
    if (flags.origin === undefined)
      throw usageError('--origin is required, as in: foreshore serve --origin localhost:3000')
    const origin = urlOf(check(originSchema, flags.origin, { root: '--origin' })).replace(/\/$/, '')
    const originTimeout = flags['origin-timeout']
    if (originTimeout !== undefined) check(positiveDuration, originTimeout, { root: '--origin-timeout' })
    const trustedProxies = flags['trusted-proxies']?.split(',').map((range) => range.trim())
    check(trustedProxiesSchema, trustedProxies, { root: '--trusted-proxies' })

    await runServer(
      withBackend(serverSettings(flags), flags),
      { origin, originTimeout, trustedProxies },
      ({ url, adminLine }) => {
        console.log(`Foreshore is listening on ${url}, in front of ${origin}\n${adminLine}`)
      },
    )
    return 0
  },
}
