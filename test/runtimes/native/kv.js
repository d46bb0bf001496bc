// Runs the contracts, and the stories of kv-stories.js, on Deno KV in a file.

import { denoKv } from 'foreshore/deno'
import { coordinatorContract, storeContract } from 'foreshore/testing'
import { serveControls } from './controls.js'
import { STORIES } from './kv-stories.js'

const path = 'kv.db'

serveControls((_, prefix) => {
  const opened = []
  const open = () => {
    opened.push(denoKv({ path, prefix }))
    return opened.at(-1)
  }
  const parts = { locks: true, counters: true, values: true }
  const cases = [
    ...storeContract(() => open().stores[0]),
    ...coordinatorContract(() => [open().coordinator, open().coordinator], parts),
    ...Object.entries(STORIES).map(([name, story]) => ({ name, run: () => story({ open, path, prefix }) })),
  ]
  return {
    run: (wanted) => cases.find(({ name }) => name === wanted).run(),
    close: () => Promise.all(opened.map((backend) => backend.close())),
  }
})
