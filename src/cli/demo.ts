import { fetchDispatch } from '../runtimes/node/fetch-dispatch.ts'
import { reporter } from '../support/errors.ts'
import { shown } from '../support/schema.ts'
import { type Command, parseFlags, usageError } from './command.ts'
import { demoShop, SHOP_DELAY } from './demo-shop.ts'
import { errorLog } from './error-log.ts'
import { originService } from './instance.ts'
import { nativeListen } from './runtime.ts'
import { type Running, runServer } from './server.ts'
import { SERVER_FLAGS, SERVER_FLAGS_HELP, serverSettings } from './settings.ts'

export const demo: Command = {
  help: `Usage: foreshore demo [flags]

Runs a small, slow shop API behind the cache, and prints some requests to try.

${SERVER_FLAGS_HELP}

Example:
  foreshore demo --port 9000`,

  async run(args) {
    const { flags, positionals } = parseFlags(args, SERVER_FLAGS)
    if (positionals.length > 0) throw usageError(`${shown(positionals[0])} is not expected; demo takes only flags`)
    const settings = serverSettings(flags)
    const app = demoShop((line) => console.log(`  shop: ${line}`))
    const listen = await nativeListen()
    const shop = await listen(fetchDispatch(app.fetch), { host: '127.0.0.1', port: 0, report: reporter(errorLog()) })
    try {
      await runServer(settings, originService(shop.url), (running) => console.log(tour(running, flags['data-dir'])))
    } finally {
      await shop.close()
    }
    return 0
  },
}

function tour({ url, adminLine, hasToken }: Running, directory: string | undefined): string {
  const purge = `
  # Purge by tag. The next request for any product goes to the shop.
  npx foreshore purge --tag products${directory ? ` --data-dir ${JSON.stringify(directory)}` : ''}
`
  return `Foreshore is listening on ${url}, in front of a shop that takes ${SHOP_DELAY} ms to answer
${adminLine}

Try these in another terminal, and watch X-Cache and Cache-Status:

  # A slow MISS, and then a HIT.
  curl -i ${url}/products
  curl -i ${url}/products

  # Twenty clients at once cost the shop one request.
  for i in $(seq 20); do curl -s ${url}/products/2 & done; wait

  # A private reply is never shared.
  curl -i ${url}/basket

  # A write invalidates what it changes.
  curl -X POST ${url}/products/2/discount
  curl -i ${url}/products/2
${hasToken ? purge : ''}
Each request that reaches the shop shows below. Ctrl-C stops.
`
}
