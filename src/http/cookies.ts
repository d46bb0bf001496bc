import { type Fields, fieldLines, getField, trimSpace, withField, withoutFields } from './fields.ts'

export interface Cookie {
  readonly name: string
  readonly value: string
  /** As it was sent. */
  readonly text: string
}

/** The pairs of a Cookie field, with their values as sent (RFC 6265 §5.4). */
export function parseCookies(field: string | null | undefined): Cookie[] {
  const texts = field?.split(';').map(trimSpace) ?? []
  return texts.flatMap((text) => {
    const split = text.indexOf('=')
    const name = split < 0 ? '' : trimSpace(text.slice(0, split))
    return text === '' ? [] : [{ name, value: trimSpace(text.slice(split + 1)), text }]
  })
}

export function cookieValue(field: string | null | undefined, name: string): string | undefined {
  return parseCookies(field).find((cookie) => cookie.name === name)?.value
}

export function joinCookies(cookies: readonly Pick<Cookie, 'text'>[]): string | undefined {
  return cookies.length === 0 ? undefined : cookies.map(({ text }) => text).join('; ')
}

export function withoutCookies(fields: Fields, names: ReadonlySet<string>): Fields {
  const field = names.size === 0 ? undefined : getField(fields, 'cookie')
  if (field === undefined) return fields
  const sent = parseCookies(field)
  const kept = sent.filter(({ name }) => !names.has(name))
  if (kept.length === sent.length) return fields
  return kept.length === 0 ? withoutFields(fields, 'cookie') : withField(fields, 'Cookie', joinCookies(kept) as string)
}

/** These cannot be combined, as the lines of other fields can. */
export function setCookieLines(fields: Fields): string[] {
  return [...fieldLines(fields)].flatMap(([name, line]) => (name.toLowerCase() === 'set-cookie' ? line : []))
}

/** A Set-Cookie value for something that the gateway remembers of a visitor. `maxAge` is in milliseconds. */
export function lastingCookie(
  name: string,
  value: string,
  { maxAge, isSecure }: { maxAge: number; isSecure: boolean },
) {
  return `${name}=${value}; Max-Age=${Math.ceil(maxAge / 1000)}; Path=/; HttpOnly; SameSite=Lax${isSecure ? '; Secure' : ''}`
}
