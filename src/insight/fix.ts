import type { CacheRules } from '../cache/options.ts'

/** A change that would make a reply cacheable, or cheaper to serve. */
export interface Fix {
  /** One sentence, in the imperative. */
  readonly summary: string
  /** Options to merge into the route's `cache`. */
  readonly cache?: CacheRules
  /** The same as lines of a YAML config, from the route's `- path:` on. */
  readonly config?: string
  /** A field for the origin to send, such as `Cache-Control: max-age=60`. */
  readonly header?: string
  /** What must be true for the change to be safe. A change that is always safe has none. */
  readonly risk?: string
}

/** Where in a config a fix goes. */
export interface Place {
  readonly path: string
  readonly host?: string | undefined
  /** Present if the route is a new one, to go above the one that has the requests now. It has no credentials. */
  readonly upstream?: string | undefined
}

export function configFix(place: Place, fix: Fix & { readonly cache: CacheRules }): Fix {
  const { path, host, upstream } = place
  const members = Object.entries({ path, host, upstream }).filter(([, value]) => value !== undefined)
  const lines = [
    ...members.map(([name, value]) => `${name}: ${flow(value)}`),
    'cache:',
    ...Object.entries(fix.cache).map(([name, value]) => `  ${name}: ${flow(value)}`),
  ]
  return { ...fix, config: lines.map((line, index) => `${index === 0 ? '-' : ' '} ${line}`).join('\n') }
}

const PLAIN = /^(\/[\w./*:-]*[\w/*]|\/|\d+[a-z]{1,2}|[A-Za-z_][\w.-]*)$/
const NOT_TEXT = /^(true|false|null|\d+e)$/i

/** YAML's flow style. Names from traffic are quoted, and so that they cannot read a variable, `${` is escaped. */
function flow(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(flow).join(', ')}]`
  if (typeof value === 'object' && value !== null) {
    const members = Object.entries(value).map(([name, each]) => `${name}: ${flow(each)}`)
    return `{ ${members.join(', ')} }`
  }
  if (typeof value === 'string' && PLAIN.test(value) && !NOT_TEXT.test(value)) return value
  return JSON.stringify(value).replaceAll('${', () => '$${')
}
