// Edge Side Includes 1.0: include, remove, comment, and the <!--esi wrapper.

import { cannotCompose } from './bodies.ts'

export interface Include {
  readonly src: string
  readonly alt: string | undefined
  readonly mayFail: boolean
}

export type Piece = Uint8Array | Include

const MAX_TAG = 8192
const MARK = /<!--esi(?=\s)|-->|<\/?esi:/g
const TAG = /^<(\/?)esi:([a-z]+)((?:\s+[\w:-]+\s*=\s*(?:"[^"]*"|'[^']*'))*)\s*(\/?)>/
const ATTRIBUTE = /([\w:-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')/g
const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" }
const END_OF_REMOVE = '</esi:remove>'

/** The bytes between tags come back untouched, so a page can be in any charset that has ASCII in it. */
export function parseEsi(bytes: Uint8Array): Piece[] {
  // One character for each byte.
  const text = new TextDecoder('latin1').decode(bytes)
  const pieces: Piece[] = []
  const marks = new RegExp(MARK)
  let [done, isWrapped] = [0, false]
  const skip = (from: number, to: number) => {
    if (from > done) pieces.push(bytes.subarray(done, from))
    done = to
    marks.lastIndex = to
  }

  for (let mark = marks.exec(text); mark; mark = marks.exec(text)) {
    const { index, 0: found } = mark
    if (!found.endsWith(':')) {
      if (isWrapped === (found === '-->')) {
        skip(index, index + found.length)
        isWrapped = !isWrapped
      }
      continue
    }
    const [tag, closing, name, , selfClosing] = TAG.exec(text.slice(index, index + MAX_TAG)) ?? []
    // To send such a page on as it is would show what its author meant to hide.
    if (!tag || !['include', 'remove', 'comment'].includes(name as string))
      throw cannotCompose('A page has an ESI tag that is malformed, or is not include, remove or comment')
    const end = index + tag.length
    if (name === 'remove' && !closing && !selfClosing) {
      const close = text.indexOf(END_OF_REMOVE, end)
      if (close < 0) throw cannotCompose('A page has an esi:remove that is not closed')
      skip(index, close + END_OF_REMOVE.length)
      continue
    }
    skip(index, end)
    if (name === 'include' && !closing) pieces.push(includeOf(new TextDecoder().decode(bytes.subarray(index, end))))
  }
  skip(text.length, text.length)
  return pieces
}

function includeOf(tag: string): Include {
  const plain = (value: string) =>
    value.replace(/&(amp|lt|gt|quot|apos);/g, (_, name: string) => ENTITIES[name] as string)
  const attributes = new Map(
    Array.from(tag.matchAll(ATTRIBUTE), ([, name, double, single]) => [name, plain(double ?? single ?? '')]),
  )
  const src = attributes.get('src')
  if (!src) throw cannotCompose('A page has an esi:include with no src')
  return { src, alt: attributes.get('alt'), mayFail: attributes.get('onerror') === 'continue' }
}
