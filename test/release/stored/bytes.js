// JSON that can hold bytes: as text where they are short and readable, and otherwise compressed.

import { Buffer } from 'node:buffer'
import { gunzipSync, gzipSync } from 'node:zlib'

const LONGEST_TEXT = 2000

function packed(bytes) {
  const text = Buffer.from(bytes).toString()
  const isText = bytes.length <= LONGEST_TEXT && Buffer.from(text).equals(bytes)
  return isText ? { $text: text } : { $gzip: gzipSync(bytes, { level: 9 }).toString('base64') }
}

export function toText(value) {
  // A Buffer has turned itself into an object by the time that it is given as `each`.
  function replace(key, each) {
    return this[key] instanceof Uint8Array ? packed(this[key]) : each
  }
  return JSON.stringify(value, replace)
}

export function fromText(text) {
  return JSON.parse(text, (_, each) => {
    if (each?.$text !== undefined) return new TextEncoder().encode(each.$text)
    return each?.$gzip ? new Uint8Array(gunzipSync(Buffer.from(each.$gzip, 'base64'))) : each
  })
}
