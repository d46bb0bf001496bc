// Plays the story inside workerd. A fixture has each object's key-value storage, and what is in KV or R2.

import { env } from 'cloudflare:workers'
import { ForeshoreCoordinator as Coordinator, cloudflare } from 'foreshore/cloudflare'
import { fromText, toText } from './bytes.js'
import { play } from './story.js'

const used = new Set()

export class ForeshoreCoordinator extends Coordinator {
  call(...given) {
    used.add(this.ctx.id.name)
    return super.call(...given)
  }

  /** Alarms go by the real time, which is not the story's. */
  alarm() {}

  rows() {
    return [...this.ctx.storage.kv.list()]
  }

  async restore(rows) {
    for (const [key, value] of rows) this.ctx.storage.kv.put(key, value)
    await this.ctx.storage.sync()
    // So that the object starts afresh from its storage.
    this.ctx.abort('restored')
  }
}

const objectAt = (name) => env.FORESHORE.get(env.FORESHORE.idFromName(name))

async function restore({ objects = [], kv = [], r2 = [] }) {
  const unlessRestored = (error) => error.message.includes('restored') || Promise.reject(error)
  for (const [name, rows] of objects) await objectAt(name).restore(rows).catch(unlessRestored)
  for (const [key, value, metadata] of kv) await env.KV.put(key, value, { metadata })
  for (const [key, value, customMetadata] of r2) await env.R2.put(key, value, { customMetadata })
}

async function dump() {
  const stored = { objects: [], kv: [], r2: [] }
  for (const name of used) stored.objects.push([name, [...(await objectAt(name).rows())]])
  for (const { name, metadata } of (await env.KV.list()).keys) {
    stored.kv.push([name, new Uint8Array(await env.KV.get(name, 'arrayBuffer')), metadata])
  }
  for (const { key } of (await env.R2.list()).objects) {
    const object = await env.R2.get(key)
    stored.r2.push([key, new Uint8Array(await object.arrayBuffer()), object.customMetadata])
  }
  return { ...stored, objects: stored.objects.filter(([, rows]) => rows.length > 0) }
}

export default {
  async fetch(request) {
    const { stored, options, ...terms } = fromText(await request.text())
    await restore(stored)
    const seen = await play(() => cloudflare({ lag: '100ms', ...options }), terms)
    return new Response(toText({ seen, stored: await dump() }))
  },
}
