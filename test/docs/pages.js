import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { marked } from 'marked'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))

/** What a page has that can be wrong. Each piece is `{ text, page, line }`, and a block has its `kind` too. */
export function parsePage(page, markdown) {
  const found = { page, blocks: [], spans: [], links: [], anchors: [] }
  let offset = 0
  const piece = ({ raw }, text) => {
    // A token inside a list or a table has lost its indent or escapes, so it may get the line of the one before.
    offset = Math.max(offset, markdown.indexOf(raw, offset))
    return { text, page, line: markdown.slice(0, offset).split('\n').length }
  }
  marked.walkTokens(marked.lexer(markdown), (token) => {
    if (token.type === 'code') found.blocks.push({ ...piece(token, token.text), kind: token.lang ?? '' })
    if (token.type === 'codespan') found.spans.push(piece(token, token.raw.replace(/^`+|`+$/g, '').replace(/\n/g, ' ')))
    if (token.type === 'link' || token.type === 'image') found.links.push(piece(token, token.href))
    if (token.type === 'heading') found.anchors.push(anchorOf(token.text, found.anchors))
  })
  return found
}

/** As GitHub makes them. */
function anchorOf(heading, earlier) {
  const plain = heading
    .toLowerCase()
    .replace(/[^\p{L}\p{N} _-]/gu, '')
    .replaceAll(' ', '-')
  let anchor = plain
  for (let repeat = 1; earlier.includes(anchor); repeat++) anchor = `${plain}-${repeat}`
  return anchor
}

/** Every Markdown file at the top of the repository and under docs/. */
export function readManual() {
  const docs = readdirSync(join(ROOT, 'docs'), { recursive: true }).map((name) => `docs/${name}`)
  return [...readdirSync(ROOT), ...docs]
    .filter((name) => name.endsWith('.md'))
    .map((name) => parsePage(name, readFileSync(join(ROOT, name), 'utf8')))
}

/** Runs a check that throws on each piece, and gives what it threw with the piece's place. */
export async function faultsIn(pieces, check) {
  const faults = []
  for (const piece of pieces) {
    try {
      await check(piece)
    } catch (error) {
      faults.push(`${piece.page}:${piece.line} ${error.message}`)
    }
  }
  return faults
}
