import { memory } from '../../backend/memory/index.ts'
import { findConfig } from '../../config/find.ts'
import { jsonSchema } from '../../config/json-schema.ts'
import { loadConfig } from '../../config/load.ts'
import { createGateway } from '../../gateway/create-gateway.ts'
import { checkGateway, type GatewayOptions, type RouteSettings } from '../../gateway/options.ts'
import { policyName, shownUpstreams } from '../../insight/shown-route.ts'
import { shown } from '../../support/schema.ts'
import { type Command, parseFlags, usageError } from '../command.ts'
import { table } from '../output/terminal.ts'

export const check: Command = {
  help: `Usage: foreshore check [FILE] [flags]

Checks a config, and prints its routes in the order that they are tried. It starts nothing.

  --config FILE          The same as FILE (default: foreshore.config.ts, foreshore.yaml or foreshore.json)
  --json                 Print the routes as JSON
  --schema               Print the JSON Schema of a config instead

Example:
  foreshore check foreshore.yaml`,

  async run(args) {
    const { flags, positionals } = parseFlags(args, { config: 'text', json: 'switch', schema: 'switch' })
    if (flags.schema) {
      console.log(JSON.stringify(jsonSchema(), null, 2))
      return 0
    }
    const [file = findConfig(), extra] = [...(flags.config ? [flags.config] : []), ...positionals]
    if (extra !== undefined) throw usageError(`${shown(extra)} is not expected; check takes one file`)
    if (!file) throw usageError('There is no config here; name one, or write one with foreshore init')
    const config = await loadConfig(file)
    await config.backend?.close()
    await createGateway({ ...config.gateway, backend: memory() }).close()

    const { routes, policies } = checkGateway(config.gateway)
    const rows = routes.map((route, index) => rowOf(route, policies, config.gateway.routes[index]?.cache))
    console.log(flags.json ? JSON.stringify({ file, routes: rows }) : `${file} is valid.\n\n${tableOf(rows)}`)
    for (const [index, route] of routes.entries()) {
      const earlier = routes.slice(0, index).findIndex((other) => covers(other, route))
      if (earlier >= 0)
        console.error(`foreshore: routes[${index}] is never used, since routes[${earlier}] takes all its requests`)
    }
    return 0
  },
}

/** Nothing of a policy's options, or of an upstream's path, since either may hold a secret. */
function rowOf(route: RouteSettings, global: readonly unknown[], cache: GatewayOptions['routes'][number]['cache']) {
  const { path, host, methods, upstream, policies } = route
  const rules = Object.entries(typeof cache === 'object' ? cache : {}).map(([name, value]) =>
    /string|number/.test(typeof value) ? `${name}=${value}` : name,
  )
  return {
    path,
    host,
    methods,
    upstream: shownUpstreams(route),
    cache: cache === false || !upstream ? 'off' : rules.join(' ') || 'on',
    policies: [...global, ...policies].map(policyName),
  }
}

function tableOf(rows: ReturnType<typeof rowOf>[]): string {
  const cells = [
    ['ROUTE', 'METHODS', 'UPSTREAM', 'CACHE', 'POLICIES'],
    ...rows.map((row) => [
      (row.host ?? '') + row.path,
      row.methods?.join() ?? 'any',
      row.upstream.join(' ') || '-',
      row.cache,
      row.policies.join(', ') || '-',
    ]),
  ]
  return table(cells).join('\n')
}

/** Only the plain cases. A route that is hidden is most often one with policies, put after a broad one. */
function covers(earlier: RouteSettings, later: RouteSettings): boolean {
  const hasPath =
    earlier.path === later.path ||
    (earlier.path.endsWith('/*') && `${later.path}/`.startsWith(earlier.path.slice(0, -1)))
  const hasMethods = !earlier.methods || !!later.methods?.every((method) => earlier.methods?.includes(method))
  return hasPath && hasMethods && (!earlier.host || earlier.host === later.host)
}
