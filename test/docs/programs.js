import { spawnSync } from 'node:child_process'
import { copyFileSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { ROOT } from './pages.js'

/** A block that imports from the package must import all that it uses of it. One that does not is lent these. */
const LENT = "import { createCache, createGateway } from 'foreshore'"

const compilerOptions = {
  target: 'ES2023',
  module: 'NodeNext',
  moduleDetection: 'force',
  lib: ['ES2023', 'DOM', 'DOM.Iterable'],
  types: ['node'],
  strict: true,
  checkJs: true,
  noEmit: true,
  skipLibCheck: true,
}

/** Type-checks each block as a module of a project that has installed the built package, in one run of tsc. */
export function programFaults(blocks, directory) {
  const project = join(directory, 'project')
  mkdirSync(join(project, 'node_modules'), { recursive: true })
  symlinkSync(join(ROOT, 'node_modules'), join(directory, 'node_modules'))
  symlinkSync(ROOT, join(project, 'node_modules/foreshore'))
  copyFileSync(new URL('reader.d.ts', import.meta.url), join(project, 'reader.d.ts'))
  writeFileSync(join(project, 'package.json'), '{ "type": "module" }')
  writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions }))
  for (const [index, { text, kind }] of blocks.entries())
    writeFileSync(join(project, `${index}.${kind}`), /from 'foreshore/.test(text) ? text : `${text}\n${LENT}`)

  const tsc = join(ROOT, 'node_modules/.bin/tsc')
  const run = spawnSync(tsc, ['--pretty', 'false'], { cwd: project, encoding: 'utf8', timeout: 25_000 })
  if (run.status === 0) return []
  if (run.error || !run.stdout) throw run.error ?? new Error(run.stderr)
  const placed = (_, index, line) => `${blocks[index].page}:${blocks[index].line + Number(line)}`
  return run.stdout
    .trim()
    .split(/\n(?! )/)
    .map((fault) => fault.replace(/^(\d+)\.[jt]s\((\d+),\d+\):/, placed))
}
