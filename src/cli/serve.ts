import { originSchema } from '../gateway/options.ts'
import { urlOf } from '../http/address.ts'
import { check, positiveDuration, shown } from '../support/schema.ts'
import { type Command, parseFlags, usageError } from './command.ts'
import { runServer, SERVER_FLAGS, SERVER_FLAGS_HELP } from './server.ts'

export const serve: Command = {
  help: `Usage: foreshore serve --origin URL [flags]

Runs a caching proxy in front of an origin, until SIGTERM or Ctrl-C.

  --origin URL           The site or API to put the cache in front of
  --origin-timeout TIME  How long it may take to begin a reply (default 30s)
${SERVER_FLAGS_HELP}

Example:
  foreshore serve --origin localhost:3000 --memory-size 1GB`,

  async run(args) {
    const { flags, positionals } = parseFlags(args, { origin: 'text', 'origin-timeout': 'text', ...SERVER_FLAGS })
    if (positionals.length > 0)
      throw usageError(`${shown(positionals[0])} is not expected; give the origin with --origin`)
    if (flags.origin === undefined)
      throw usageError('--origin is required, as in: foreshore serve --origin localhost:3000')
    const upstream = urlOf(check(originSchema, flags.origin, { root: '--origin' })).replace(/\/$/, '')
    const originTimeout = flags['origin-timeout']
    if (originTimeout !== undefined) check(positiveDuration, originTimeout, { root: '--origin-timeout' })

    await runServer(flags, { path: '/*', upstream, cache: { originTimeout } }, ({ url, adminLine }) => {
      console.log(`Foreshore is listening on ${url}, in front of ${upstream}\n${adminLine}`)
    })
    return 0
  },
}
