// What the built declarations offer to a program, as the compiler sees it.

import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { API, SignatureKind, SymbolFlags, TypeFlags } from 'typescript/sync'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))
const DIST = join(ROOT, 'dist')
const OPTIONS = { strict: true, types: ['node'] }

const isOurs = (symbol) => symbol?.declarations.some(({ path }) => path.toLowerCase().startsWith(DIST.toLowerCase()))

/**
 * `exports` has each entry point's names. `members` has every option, field and method that those lead to, by its path
 * from an export. `unnamed` has the types that an export takes as an argument, and that no entry point exports.
 */
export function readDeclarations() {
  const files = Object.entries(JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')).exports)
    .filter(([, target]) => target.types)
    .map(([path, { types }]) => [`foreshore${path.slice(1)}`, join(ROOT, types)])
  const api = new API({ cwd: ROOT })
  try {
    const program = api.createProgram(
      files.map(([, file]) => file),
      OPTIONS,
    )
    const { checker } = program.getProject()
    const exported = files.flatMap(([entryPoint, file]) =>
      checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file))).map((given) => {
        const symbol = given.flags & SymbolFlags.Alias ? checker.getAliasedSymbol(given) : given
        return { entryPoint, name: given.name, symbol, isValue: (symbol.flags & SymbolFlags.Value) !== 0 }
      }),
    )
    const exports = exported.map(({ entryPoint, name, isValue }) => `${entryPoint} ${isValue ? '' : 'type '}${name}`)
    return { exports, ...membersOf(exported, checker) }
  } finally {
    api.close()
  }
}

function membersOf(exported, checker) {
  const named = new Set(exported.map(({ symbol }) => symbol.id))
  const [members, unnamed] = [new Set(), new Set()]

  function visit(type, path, above) {
    const symbols = [type.getAliasSymbol(), type.getSymbol()]
    if (above.includes(type.id) || (above.length > 0 && symbols.some((symbol) => named.has(symbol?.id)))) return
    const descend = (inner, step) => visit(inner, path + step, [...above, type.id])
    if (type.flags & TypeFlags.StringLiteral) return void members.add(`${path} = ${type.value}`)
    if (type.flags & TypeFlags.UnionOrIntersection) {
      for (const each of type.getTypes()) descend(each, '')
      return
    }
    if (!(type.flags & TypeFlags.Object)) return
    if (type.isTypeReference()) for (const each of checker.getTypeArguments(type)) descend(each, '')
    if (checker.isTupleType(type)) return
    for (const { valueType } of checker.getIndexInfosOfType(type)) descend(valueType, '')
    // The members of a `Record` of names have no declarations.
    const own = checker.getPropertiesOfType(type).filter((each) => each.declarations.length === 0 || isOurs(each))
    if (!symbols.some(isOurs) && own.length === 0) return
    for (const member of own) {
      if (/^(#|__@)/.test(member.name)) continue
      members.add(`${path}.${member.name}`)
      descend(checker.getTypeOfSymbol(member), `.${member.name}`)
    }
    for (const signature of checker.getSignaturesOfType(type, SignatureKind.Call)) {
      for (const [index, parameter] of signature.getParameters().entries()) {
        const taken = checker.getTypeOfSymbol(parameter)
        for (const name of hiddenIn(taken)) unnamed.add(`${name}, in ${path}`)
        descend(taken, `(${index + 1})`)
      }
      descend(checker.getReturnTypeOfSignature(signature), '()')
    }
  }

  function hiddenIn(type) {
    const symbol = type.getAliasSymbol() ?? type.getSymbol()
    if (named.has(symbol?.id) || type.flags & TypeFlags.TypeParameter) return []
    if (isOurs(symbol) && !symbol.name.startsWith('__')) return [symbol.name]
    if (type.flags & TypeFlags.Union) return type.getTypes().flatMap(hiddenIn)
    return type.isTypeReference() && !isOurs(symbol) ? checker.getTypeArguments(type).flatMap(hiddenIn) : []
  }

  for (const { name, symbol, isValue } of exported) {
    const isClass = symbol.flags & SymbolFlags.Class
    visit(isValue && !isClass ? checker.getTypeOfSymbol(symbol) : checker.getDeclaredTypeOfSymbol(symbol), name, [])
  }
  return { members: [...members], unnamed: [...unnamed] }
}
