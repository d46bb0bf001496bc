// YAML, and JSON by the same parser, with `${NAME}` from the environment.

import {
  type Document,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  type Node,
  parseDocument,
  visit,
} from 'yaml'
import { slipIn } from './slips.ts'
import { configError, type Path, type Source } from './source.ts'

/** Every `${`, so that one which is no reference, and then has no name here, is not taken for text. */
const VARIABLE = /\$(\$?)\{(?:([a-z_]\w*)(?::-((?:(?!\$\{)[^}\n])*))?\}|(?:\$\{\w*\}|[^}\n"'])*\})?/gi
/** Private-use characters, which stand for a variable while the file is parsed. */
const MARK = /\uE000(\d+)\uE001/g

/** A variable that is not set is an error, unless there is a value for `unset`. */
export function parseConfig(
  file: string,
  text: string,
  env: Readonly<Record<string, string | undefined>>,
  unset?: string,
): Source {
  // Braces are syntax in `{ secret: ${NAME} }`, and a value must never be: so marks go in first, and values after.
  const variables: RegExpMatchArray[] = [...text.matchAll(VARIABLE)]
  let count = 0
  const lineCounter = new LineCounter()
  const marked = text.replace(VARIABLE, () => `\uE000${count++}\uE001`)
  const document = parseDocument(marked, { lineCounter, merge: true, prettyErrors: false })
  const lineAt = (offset: number | undefined) => (offset === undefined ? undefined : lineCounter.linePos(offset).line)
  const [problem] = [...document.errors, ...document.warnings]
  // Some of the parser's messages end by quoting the file, which may hold secrets.
  if (problem) throw configError(file, lineAt(problem.pos[0]), problem.message.replace(/(: | at line ).*/s, ''))

  const slip = slipIn(document)
  if (slip) throw configError(file, lineAt(slip.offset), slip.problem)

  const written = new Map<unknown, string>()
  visit(document, {
    Scalar(_, node) {
      const given = node.value
      if (typeof given !== 'string' || !given.includes('\uE000')) return
      written.set(
        node,
        given.replace(MARK, (mark, index) => variables[index]?.[0] ?? mark),
      )
      const filled = given.replace(MARK, (mark, index) => {
        const variable = variables[index]
        if (!variable) return mark
        const [whole, isEscaped, name, fallback] = variable
        if (isEscaped) return whole.slice(1)
        const fail = (problem: string) => configError(file, text.slice(0, variable.index).split('\n').length, problem)
        if (!name)
          throw fail(`A \${ begins no variable; write \${NAME} or \${NAME:-default}, or $\${ for the text itself`)
        const value = ((Object.hasOwn(env, name) && env[name]) || fallback) ?? unset
        if (value !== undefined) return value
        throw fail(`The environment variable ${name} is not set, or is empty; set it, or write \${${name}:-default}`)
      })
      // Options read numbers from text themselves, and a secret that is all digits must stay text.
      node.value = /^(true|false)$/.test(filled) ? filled === 'true' : filled
    },
  })

  try {
    return {
      value: document.toJS({ maxAliasCount: 10_000 }),
      lineOf: ({ path }) => lineAt(find(document, path).offset),
      standInFor: (path) => written.get(find(document, path).node),
    }
  } catch (cause) {
    throw configError(file, undefined, (cause as Error).message, cause)
  }
}

/** The node at a path, or else the nearest that holds it, and where that is named. */
function find(document: Document, path: Path): { node: unknown; offset: number | undefined } {
  let node: unknown = document.contents
  let offset = document.contents?.range?.[0]
  const resolved = (each: unknown) => (isAlias(each) ? each.resolve(document) : each)

  function member(holder: unknown, name: string): [at: unknown, value: unknown] | undefined {
    if (!isMap(holder)) return undefined
    const pair = holder.items.find(({ key }) => isScalar(key) && String(key.value) === name)
    if (pair) return [pair.key, pair.value]
    const merged = holder.items
      .filter(({ key }) => isScalar(key) && key.source === '<<')
      .flatMap(({ value }) => (isSeq(value) ? value.items : [value]))
    return merged.map((each) => member(resolved(each), name)).find(Boolean)
  }

  for (const step of path) {
    const [at, value] =
      (isSeq(node) ? [node.items[Number(step)], node.items[Number(step)]] : member(node, String(step))) ?? []
    if (!isNode(at)) break
    offset = (at as Node).range?.[0] ?? offset
    node = resolved(value)
  }
  return { node, offset }
}
