// What a data file cannot hold itself: `{ $file: path }` is a file's text, and `{ $import: path#name }` a module's export.

import { readFileSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import * as v from 'valibot'
import { systemCode } from '../support/errors.ts'
import { check, oneOf, options, shown, suggestion, text } from '../support/schema.ts'
import type { Loader } from './loader.ts'
import { rebased } from './policy-list.ts'
import { flawAt, type Path, readText } from './source.ts'
import { noteRead, type Stamps } from './stamps.ts'

const MAX_DEPTH = 64

export const fileReference = options({ $file: text, encoding: v.optional(oneOf('base64')) })
export const importReference = options({ $import: text })

export class References {
  readonly #config: string
  readonly #stamps: Stamps
  readonly #loader: Loader

  constructor(config: string, stamps: Stamps, loader: Loader) {
    this.#config = config
    this.#stamps = stamps
    this.#loader = loader
  }

  /** A path in the config is relative to the config. */
  pathOf(given: string, { isWatched = true } = {}): string {
    const path = resolve(dirname(this.#config), given)
    if (isWatched) noteRead(this.#stamps, path)
    return path
  }

  async resolve(value: unknown, path: Path = []): Promise<unknown> {
    if (typeof value !== 'object' || value === null) return value
    if (path.length > MAX_DEPTH) throw flawAt(path.slice(0, 4), 'is nested too deeply, or holds itself')
    if ('$file' in value)
      return this.#read(
        rebased(path, () => check(fileReference, value)),
        path,
      )
    if ('$import' in value) return this.#import(rebased(path, () => check(importReference, value)).$import, path)
    const members: [string, unknown][] = []
    for (const [name, member] of Object.entries(value)) {
      members.push([name, await this.resolve(member, [...path, Array.isArray(value) ? Number(name) : name])])
    }
    return Array.isArray(value) ? members.map(([, member]) => member) : Object.fromEntries(members)
  }

  #read({ $file, encoding }: v.InferOutput<typeof fileReference>, path: Path): string {
    const file = this.pathOf($file)
    try {
      // A file that holds a secret usually ends with a line break, which is no part of that.
      return encoding ? readFileSync(file, encoding) : readText(file).replace(/\n$/, '')
    } catch (error) {
      throw flawAt(
        [...path, '$file'],
        `cannot be read (${systemCode(error) ?? 'it is not UTF-8 or UTF-16'})`,
        shown($file),
      )
    }
  }

  async #import(reference: string, path: Path): Promise<unknown> {
    const [specifier = '', name = 'default'] = reference.split('#')
    const fail = (problem: string) => flawAt([...path, '$import'], problem, shown(reference))
    const loaded = await this.#loader
      .import(specifier.startsWith('.') ? this.pathOf(specifier) : specifier)
      .catch((error: Error) => {
        throw fail(`cannot be loaded (${String(error.message).split('\n', 1)[0]})`)
      })
    if (loaded[name] === undefined) throw fail(`has no export called ${name}; ${suggestion(name, Object.keys(loaded))}`)
    return loaded[name]
  }
}
