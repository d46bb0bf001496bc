// Slips that make YAML read a value as a name. An error would show a name, and the value may be a secret.

import { type Document, isAlias, isScalar, visit } from 'yaml'

interface Slip {
  readonly offset: number | undefined
  readonly problem: string
}

export function slipIn(document: Document): Slip | undefined {
  const anchors = new Set<string>()
  let slip: Slip | undefined
  visit(document, {
    Node(_, node) {
      if (node.anchor) anchors.add(node.anchor)
      if (!isAlias(node) || anchors.has(node.source)) return
      const problem =
        'A value that begins with * is an alias, and this one has no anchor; if it is text, put it in quotes'
      slip ??= { offset: node.range?.[0], problem }
    },
    Pair(_, { key, value }) {
      if (value !== null || !isScalar(key) || /^\w+$/.test(String(key.value))) return
      const problem = 'A name has no value; put a colon and a space between them, as in { name: value }'
      slip ??= { offset: key.range?.[0], problem }
    },
  })
  return slip
}
