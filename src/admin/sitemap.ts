import { Parser } from 'htmlparser2'
import { linesOf, unreadable } from './document.ts'

/** The names of the open elements are read again at each tag. */
const MAX_NAME = 256

export interface Listing {
  readonly urls: string[]
  /** The sitemaps that an index names. */
  readonly sitemaps: string[]
}

/** Reads a sitemap or a sitemap index (sitemaps.org), in XML or as a URL on each line. */
export function parseSitemap(text: string): Listing {
  if (!text.trimStart().startsWith('<')) {
    return { urls: linesOf(text).flatMap((line) => line.trim().replace(/^#.*/, '') || []), sitemaps: [] }
  }
  const listing: Listing = { urls: [], sitemaps: [] }
  const lists = new Map(
    Object.entries({ 'urlset url loc': listing.urls, 'sitemapindex sitemap loc': listing.sitemaps }),
  )
  const open: string[] = []
  let root: string | undefined
  let isClosed = false
  let elements = 0
  let content = ''
  // Entities that the document defines are not expanded, so none can be used to exhaust memory.
  const parser = new Parser(
    {
      onopentag(name) {
        if (open.length > 32) throw unreadable('it is nested too deeply to be a sitemap')
        if (name.length > MAX_NAME) throw unreadable('it has an element whose name is too long')
        // The protocol's own elements have the root's prefix. Those of extensions, such as image:loc, do not.
        root ??= name
        open.push(name.replace(root.slice(0, root.indexOf(':') + 1), ''))
        if (open.length > 2 && /^(url|sitemap)$/.test(open.at(-1) as string)) throw unreadable('an entry is not closed')
        elements++
        content = ''
      },
      ontext(part) {
        content += part
      },
      onclosetag(_, isImplied) {
        if (content.trim() !== '' && !isImplied) lists.get(open.join(' '))?.push(content.trim())
        open.pop()
        if (open.length === 0) isClosed = !isImplied || elements === 1
      },
    },
    { xmlMode: true },
  )
  parser.end(text)
  if (!/(^|:)(urlset|sitemapindex)$/.test(root ?? '')) throw unreadable('it is not a sitemap')
  if (!isClosed) throw unreadable('the sitemap is cut short')
  return listing
}
