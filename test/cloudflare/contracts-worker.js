// Runs one case of a contract suite inside workerd.

import { coordinatorContract, storeContract } from 'foreshore/testing'
import { newFleet } from './fleets.js'

export { ForeshoreCoordinator } from 'foreshore/cloudflare'

const tier = (name) => () => newFleet()({ kv: 'KV', r2: 'R2' }).stores.find((store) => store.name === name)
const pair = (make = newFleet()) => [make().coordinator, make().coordinator]

const SUITES = {
  'cache-api': storeContract(tier('cache-api')),
  kv: storeContract(tier('kv')),
  r2: storeContract(tier('r2')),
  objects: coordinatorContract(() => pair(), { locks: true, counters: true, values: true }),
}

export default {
  async fetch(request) {
    const { suite, name } = await request.json()
    try {
      await SUITES[suite].find((each) => each.name === name).run()
      return new Response('passed')
    } catch (error) {
      return new Response(error.stack)
    }
  },
}
