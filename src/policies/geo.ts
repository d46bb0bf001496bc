import type { Context } from 'hono'
import * as v from 'valibot'
import { addVariant } from '../cache/web/hono-context.ts'
import { dashed } from '../gateway/forwarding.ts'
import type { Scene } from '../gateway/policy.ts'
import { type Place, placeOf, regionSchema } from '../gateway/regions.ts'
import { addressOf, pathOf, urlOf } from '../http/address.ts'
import { keptPrivate } from '../http/downstream.ts'
import { fieldName, settableName } from '../http/field-schemas.ts'
import { getField } from '../http/fields.ts'
import type { HttpRequest } from '../http/message.ts'
import { isRetrieval } from '../http/message.ts'
import { fill, locationTemplate, pathMapper, pathTemplate } from '../http/path-map.ts'
import { byKind, flag, mapOf, oneOrMore, options, text } from '../support/schema.ts'
import { countryDatabase } from './kit/country-database.ts'
import { definePolicy, type Policy, redirection, refusal } from './kit/define.ts'
import { changeReply, headOf, retarget, setRequestFields } from './kit/messages.ts'
import { clientAddressOf, sceneOf } from './kit/scene.ts'

/** A region is a country's code or a continent's name. In a map, a country outranks its continent, and that `default`. */
export interface GeoOptions {
  /** A field in which a trusted proxy gives the country. */
  header?: string
  /** The path of an MMDB file. With neither of these, the platform says. */
  database?: string
  /** If given, a client from anywhere else, or from nowhere known, is refused. */
  allow?: readonly string[]
  deny?: readonly string[]
  /** From regions to where their GETs are sent. `*` is the path, as in `https://eu.example.com/*`. */
  redirect?: Readonly<Record<string, string>>
  /** From regions to the paths that the origin is asked for, as in `/de/*`. */
  rewrite?: Readonly<Record<string, string>>
  /** The field in which the origin gets the country, or true for `x-country`. Each country then has its own entries. */
  forward?: boolean | string
}

const regions = v.optional(oneOrMore(regionSchema))
const regionOrDefault = v.lazy((input) => (input === 'default' ? text : regionSchema))

const schema = options({
  header: v.optional(v.pipe(fieldName, v.toLowerCase())),
  database: v.optional(text),
  allow: regions,
  deny: regions,
  redirect: v.optional(mapOf(regionOrDefault, locationTemplate), {}),
  rewrite: v.optional(mapOf(regionOrDefault, pathTemplate), {}),
  forward: v.optional(byKind(settableName, { boolean: flag }), false),
})

const FORBIDDEN = { status: 403, code: 'region', detail: 'This is not available in your region.' } as const

const isIn = (place: Place | undefined, list: readonly string[]) =>
  !!place && (list.includes(place.country) || list.includes(place.continent))
const choice = <Value>(map: Record<string, Value>, place: Place | undefined) =>
  (place && (map[place.country] ?? map[place.continent])) ?? map.default

/**
 * Finds the client's country, and sets `geo` to `{ country, continent }`.
 *
 * @example
 * geo({ database: 'GeoLite2-Country.mmdb', deny: ['KP'], forward: true })
 */
export const geo: (options?: GeoOptions) => Policy = definePolicy('geo', schema, (settings, self) => {
  const { header, database, allow, deny, redirect } = settings
  const field = settings.forward === true ? 'x-country' : settings.forward || undefined
  const lookUp = database === undefined ? undefined : countryDatabase(database)
  const rewrites = Object.fromEntries(
    Object.entries(settings.rewrite).map(([region, template]) => [region, pathMapper({ '/*': template })]),
  )
  const decides = [allow, deny, field].some(Boolean) || Object.keys({ ...redirect, ...rewrites }).length > 0

  function locate(scene: Scene): Place | undefined {
    const { request, client, services } = scene
    // With no peer, or no gateway, the platform in front is all there is to trust.
    const isBelieved = header && (!services || client.peer === undefined || services.isTrusted(client.peer))
    const address = lookUp && clientAddressOf(scene)
    return (
      placeOf(isBelieved && getField(request.fields, header)) ??
      placeOf(address && lookUp?.(address)) ??
      placeOf(client.country)
    )
  }

  const run: Policy = async (c: Context, next) => {
    const scene = sceneOf(c)
    const place = locate(scene)
    c.set('geo', place)
    if ((deny && isIn(place, deny)) || (allow && !isIn(place, allow))) throw refusal(FORBIDDEN)
    const request = headOf(c)
    // An include is where its page is.
    const location =
      isRetrieval(request.method) && !scene.memo.has(self) && destination(choice(redirect, place), request)
    if (location) throw redirection(location)
    scene.memo.set(self, true)
    await retarget(c, choice(rewrites, place)?.(request.target) ?? request.target)
    // An origin that read the field for itself would have a reply for each country, under one key.
    await setRequestFields(c, { ...(header && { [header]: undefined }), ...(field && { [field]: place?.country }) })
    // An app's own handlers can read the variable.
    const isShown = field !== undefined || !scene.services
    if (isShown) addVariant(c, 'country', place?.country)
    await next()
    if (decides || isShown) changeReply(c, keptPrivate)
  }
  return { run, ownFields: field && dashed(field) !== dashed(header ?? '') ? [field] : [] }
})

/** Nothing if the client is there already. */
function destination(template: string | undefined, request: HttpRequest): string | undefined {
  if (template === undefined) return undefined
  const at = (rest: string) => fill(template, new Map([['*', rest]]), request.target)
  const base = addressOf(at(''), urlOf(request))
  const [path, root] = [pathOf(request.target), pathOf(base?.target ?? '').replace(/\/$/, '')]
  const isThere = base?.host === request.host && (path === root || path.startsWith(`${root}/`))
  return isThere ? undefined : at(path.slice(1))
}
