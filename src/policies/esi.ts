import type { Context } from 'hono'
import * as v from 'valibot'
import { composedFields, keptPrivate } from '../http/downstream.ts'
import { type Fields, fieldLines, getField, withField } from '../http/fields.ts'
import { SURROGATE_NAME } from '../http/governing-directives.ts'
import type { Address, Reply } from '../http/message.ts'
import { concat, NO_BYTES } from '../support/bytes.ts'
import { hasCode } from '../support/errors.ts'
import { options, positiveDuration, wholeNumber } from '../support/schema.ts'
import type { Duration } from '../support/units.ts'
import { cannotCompose, isHtml, MAX_REWRITTEN, rewriteBody, wholeBody } from './kit/bodies.ts'
import { definePolicy, type Policy } from './kit/define.ts'
import { type Include, parseEsi } from './kit/esi-markup.ts'
import { setRequestFields } from './kit/messages.ts'
import { fetchPart, inheritedFields, ownAddress } from './kit/parts.ts'
import { type App, appSchema, sceneOf } from './kit/scene.ts'

export interface EsiOptions {
  /** Includes within includes. Default 3. */
  maxDepth?: number
  /** For a whole page. Default 32. */
  maxIncludes?: number
  /** For each include. Default `10s`. */
  timeout?: Duration
  app?: App
}

const schema = options({
  maxDepth: v.optional(wholeNumber(1, 10), 3),
  maxIncludes: v.optional(wholeNumber(1, 1000), 32),
  timeout: v.optional(positiveDuration, '10s'),
  app: appSchema,
})

type Settings = v.InferOutput<typeof schema>

const CAPABILITY = ['Surrogate-Capability', `${SURROGATE_NAME}="ESI/1.0"`] as const
/** Stands for a part that failed. What it would have said is not known, and the next try may do better. */
const UNKNOWN_PART = ['Cache-Control', 'no-store']
/** In a memo, it says that a page is being put together, whose includes are left to that. */
const COMPOSING = {}

const hasMarkup = ({ fields }: Reply) => isHtml(fields) || /ESI\/1\.0/.test(getField(fields, 'surrogate-control') ?? '')

/** One page's includes. */
class Composition {
  readonly parts: Fields[] = []
  readonly #c: Context
  readonly #settings: Settings
  #count = 0
  #size = 0

  constructor(c: Context, settings: Settings) {
    this.#c = c
    this.#settings = settings
  }

  async expand(bytes: Uint8Array, base: Address, depth: number): Promise<Uint8Array> {
    const pieces = parseEsi(bytes).map((piece) =>
      piece instanceof Uint8Array ? piece : this.#include(piece, base, depth),
    )
    return concat(await Promise.all(pieces))
  }

  async #include({ src, alt, mayFail }: Include, base: Address, depth: number): Promise<Uint8Array> {
    try {
      return await this.#fetch(src, base, depth)
    } catch (error) {
      if ((alt === undefined && !mayFail) || hasCode(error, 'client-gone', 'invalid-options')) throw error
      this.parts.push(UNKNOWN_PART)
      return alt === undefined ? NO_BYTES : this.#include({ src: alt, alt: undefined, mayFail }, base, depth)
    }
  }

  async #fetch(reference: string, base: Address, depth: number): Promise<Uint8Array> {
    const { maxDepth, maxIncludes, timeout, app } = this.#settings
    const { request, memo } = sceneOf(this.#c)
    const address = ownAddress(reference, base)
    if (!address) throw cannotCompose('An esi:include names another host')
    if (depth > maxDepth) throw cannotCompose(`A page has includes more than ${maxDepth} deep`)
    if (++this.#count > maxIncludes) throw cannotCompose(`A page has more than ${maxIncludes} includes`)
    const fields = [...inheritedFields(request), ...CAPABILITY]
    const reply = await fetchPart(
      this.#c,
      { ...address, method: 'GET', fields, body: null },
      { app, memo, timeout, maxSize: MAX_REWRITTEN - this.#size },
    )
    if (reply.status >= 300) throw cannotCompose(`An esi:include was answered with ${reply.status}`)
    this.#size += reply.body.length
    if (this.#size > MAX_REWRITTEN) throw cannotCompose("A page's includes are too large together")
    this.parts.push(reply.fields)
    return hasMarkup(reply) ? this.expand(reply.body, address, depth + 1) : reply.body
  }
}

/**
 * Fills the includes of a page, each through the gateway's own routes, policies and cache.
 *
 * @example
 * esi() // <esi:include src="/basket" alt="/basket/empty" onerror="continue"/>
 */
export const esi: (options?: EsiOptions) => Policy = definePolicy('esi', schema, (settings) => async (c, next) => {
  const { memo, request, services } = sceneOf(c)
  if (memo.has(COMPOSING)) return next()

  async function rewrite(page: Reply): Promise<Reply> {
    // Without its parts, there is no knowing how long it lasts.
    if (page.body === null) return { ...page, fields: withField(keptPrivate(page.fields), 'Cache-Control', 'no-store') }
    const composition = new Composition(c, settings)
    memo.set(COMPOSING, true)
    const body = await composition.expand(await wholeBody(page.body), request, 1)
    const { parts } = composition
    if (parts.length === 0) return { ...page, body }
    const cookies = parts.flatMap((part) =>
      [...fieldLines(part)].filter(([name]) => name.toLowerCase() === 'set-cookie').flat(),
    )
    const now = services?.backend.clock.now() ?? Date.now()
    return { ...page, fields: [...composedFields(page.fields, parts, now), ...cookies], body }
  }
  await setRequestFields(c, { [CAPABILITY[0]]: CAPABILITY[1] })
  await rewriteBody(c, next, { appliesTo: hasMarkup, rewrite })
})
