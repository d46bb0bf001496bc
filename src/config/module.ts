import { readFileSync } from 'node:fs'
import { resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Jiti } from 'jiti'
import type { Flaw } from '../support/schema.ts'
import { configError, type Source } from './source.ts'

const PACKAGE = new URL('../../package.json', import.meta.url)

/** Loads TypeScript on any Node. `foreshore` is the copy that is running, so a config needs none installed beside it. */
async function loader(from: string): Promise<Jiti> {
  const { createJiti } = await import('jiti')
  const { exports } = JSON.parse(readFileSync(PACKAGE, 'utf8')) as { exports: Record<string, { default?: string }> }
  const own = Object.entries(exports).flatMap(([name, { default: file }]) =>
    file ? [[`foreshore${name.slice(1)}`, fileURLToPath(new URL(file, PACKAGE))]] : [],
  )
  // Nothing is kept, so that a reload reads afresh, and nothing is written.
  return createJiti(resolve(from), {
    alias: Object.fromEntries(own),
    moduleCache: false,
    fsCache: false,
    interopDefault: false,
  })
}

export async function importFrom(file: string, specifier: string): Promise<Record<string, unknown>> {
  return (await loader(file)).import(specifier)
}

/** A config that is a program: its default export. */
export async function evaluateConfig(file: string, text: string): Promise<Source> {
  const filename = resolve(file)
  try {
    const evaluated = await (await loader(file)).evalModule(text, { filename, async: true, forceTranspile: true })
    const value = await (evaluated as { default?: unknown }).default
    if (value === undefined) throw new Error('It has no default export; write: export default { routes }')
    if (typeof Object(value).fetch === 'function')
      throw new Error('Its default export is a gateway; export the options instead')
    return { value, lineOf: (flaw) => lineByText(text, flaw), standInFor: () => undefined }
  } catch (cause) {
    const { message = String(cause), stack = '' } = Object(cause) as Partial<Error>
    const line = Number.parseInt(`${message}\n${stack}`.split(`${filename}:`)[1] ?? '', 10)
    throw configError(file, line || undefined, message.split('\n', 1)[0]?.trim() ?? '', cause)
  }
}

/** A program has no lines for its values, but the one line that has both the name and the value will do. */
function lineByText(text: string, { path, received }: Flaw): number | undefined {
  const name = path.findLast((step) => typeof step === 'string') ?? ''
  const value = received?.replace(/^"|"$|^the value$|^a function$/g, '') ?? ''
  const lines = text
    .split('\n')
    .flatMap((line, index) => (line.split(/\W+/).includes(name) && line.includes(value) ? [index + 1] : []))
  return lines.length === 1 ? lines[0] : undefined
}
