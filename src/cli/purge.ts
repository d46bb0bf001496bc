import * as v from 'valibot'
import { parsePurge } from '../cache/purge-request.ts'
import { ForeshoreError, systemCode } from '../support/errors.ts'
import { check, port } from '../support/schema.ts'
import { SECOND } from '../support/units.ts'
import { type Command, parseFlags, usageError } from './command.ts'
import { DEFAULT_ADMIN_PORT, DEFAULT_DATA_DIR, savedAdminPort, savedToken, tokenFromEnvironment } from './data-dir.ts'

const DEADLINE = 30 * SECOND

const FLAGS = {
  url: 'list',
  tag: 'list',
  prefix: 'list',
  all: 'switch',
  soft: 'switch',
  json: 'switch',
  'admin-port': 'text',
  'data-dir': 'text',
} as const

const resultSchema = v.object({ complete: v.boolean(), sequence: v.number() })

export const purge: Command = {
  help: `Usage: foreshore purge [URL...] [flags]

Purges replies from a running gateway. Give URLs as clients ask for them; a path matches every host.

  --url URL              A URL, with all its variants; may be repeated
  --tag TAG              Replies with this tag; may be repeated
  --prefix URL           URLs that begin with this; may be repeated
  --all                  Everything
  --soft                 Make them stale instead of removing them
  --json                 Print the result as JSON
  --data-dir DIR         Where the gateway keeps its admin token and port (default ${DEFAULT_DATA_DIR})
  --admin-port N         The gateway's admin port (default: the one in the data directory, or ${DEFAULT_ADMIN_PORT})

FORESHORE_ADMIN_TOKEN, if set, is used in place of the token in the data directory.

Example:
  foreshore purge /products/42 --tag prices --soft`,

  async run(args) {
    const { flags, positionals } = parseFlags(args, FLAGS)
    const { url = [], tag: tags, prefix: prefixes, all, soft, 'data-dir': directory = DEFAULT_DATA_DIR } = flags
    const urls = [...positionals, ...url]
    if (urls.length === 0 && !tags && !prefixes && !all)
      throw usageError('Say what to purge: a URL, --tag, --prefix or --all')
    const request = { urls, tags, prefixes, all, soft }
    parsePurge(request)

    const given = flags['admin-port'] ?? (await savedAdminPort(directory)) ?? DEFAULT_ADMIN_PORT
    const admin = `http://127.0.0.1:${check(port, given, { root: '--admin-port' })}`
    const token = tokenFromEnvironment() ?? (await savedToken(directory))
    if (!token) {
      const advice = 'run this where the gateway runs, give its --data-dir, or set FORESHORE_ADMIN_TOKEN'
      throw new ForeshoreError('admin-token', `There is no admin token in ${directory}; ${advice}`)
    }

    const result = await send(admin, token, request)
    const summary = result.complete ? 'Purged' : 'Recorded, but some nodes have not confirmed'
    console.log(flags.json ? JSON.stringify(result) : `${summary} (sequence ${result.sequence})`)
    return result.complete ? 0 : 1
  },
}

async function send(admin: string, token: string, request: object): Promise<v.InferOutput<typeof resultSchema>> {
  const response = await fetch(`${admin}/purge`, {
    method: 'POST',
    headers: { Authorization: `Bearer ${token}`, 'Content-Type': 'application/json' },
    body: JSON.stringify(request),
    redirect: 'manual',
    signal: AbortSignal.timeout(DEADLINE),
  }).catch((cause) => {
    const message = `No gateway answered at ${admin} (${systemCode(cause) ?? 'no reply'}); start one, or give its --admin-port`
    throw new ForeshoreError('purge-failed', message, { cause })
  })
  const answer: unknown = await response.json().catch(() => undefined)
  if (response.ok && v.is(resultSchema, answer)) return answer

  const advice: Record<number, string> = {
    401: 'refused the token; check FORESHORE_ADMIN_TOKEN and --data-dir',
    404: 'has no purge route; start the gateway with a data directory or FORESHORE_ADMIN_TOKEN',
  }
  const detail = v.is(v.object({ detail: v.string() }), answer) ? answer.detail : 'is this the admin port?'
  throw new ForeshoreError(
    'purge-failed',
    `${admin} ${advice[response.status] ?? `answered ${response.status}: ${detail}`}`,
  )
}
