// Plays the story in a process of its own, on Node or Deno, and prints what it saw.

import process from 'node:process'
import { fromText, toText } from './bytes.js'
import { play } from './story.js'

const { entryPoint, factory, options, rows, ...terms } = JSON.parse(process.argv[2])
const makeBackend = async () => (await import(entryPoint))[factory](options)

/** Deno KV's own file and its expiry are Deno's affair, so a fixture has the rows alone. */
async function onDenoKv() {
  const kv = await Deno.openKv(options.path)
  for (const [key, value] of fromText(rows)) await kv.set(key, value)
  const seen = await play(makeBackend, terms)
  const left = await Array.fromAsync(kv.list({ prefix: [] }), ({ key, value }) => [key, value])
  kv.close()
  return { seen, stored: left }
}

console.log(toText(factory === 'denoKv' ? await onDenoKv() : { seen: await play(makeBackend, terms) }))
