import { parse } from 'csv-parse/sync'
import { textOf, unreadable } from '../admin/document.ts'
import { type Listing, parseSitemap } from '../admin/sitemap.ts'

const DELIMITERS = ['\t', ';', ',', '|']
const COLUMN_NAMES = /^(page[ _-]?)?(urls?|loc|address|links?|paths?)$/i

const isUrl = (cell = '') => /^(https?:\/\/|\/)/i.test(cell)

/**
 * The URLs in a file: a sitemap, a table, or one to a line. Blank lines, `#` comments, and titles or a header above the
 * first URL are left out. Anything else that stands where a URL should is kept, so that it shows among the failures.
 */
export async function parseUrlList(bytes: Uint8Array, fileName: string): Promise<Listing> {
  // Some editors end a file with Ctrl-Z, and joining files leaves byte-order marks in the middle.
  const text = (await textOf(bytes)).replace(/\r\n?/g, '\n').replaceAll('\uFEFF', '').replaceAll('\x1a', '')
  if (text.trimStart().startsWith('<')) return parseSitemap(text)

  const lines = text.split('\n').map((line) => (/^\s*("?#|sep=.\s*$)/i.test(line) ? '' : line))
  const delimiter = delimiterOf(
    lines.filter((line) => line.trim() !== ''),
    /\.[ct]sv(\.gz)?$/i.test(fileName),
  )
  const rows = rowsOf(lines, delimiter).map((row) => row.map((cell) => cell.trim()))

  const first = rows.findIndex((row) => row.some((cell) => isUrl(cell)))
  if (first === -1) throw unreadable('it has no URL or path; each must begin with http://, https:// or /')
  const column = columnOf(rows, first)
  // Above the first URL, only what looks like a mistyped one is kept.
  const cells = rows.map((row, index) => (index >= first || /^\S+\.\S+\//.test(row[column] ?? '') ? row[column] : ''))
  const header = rows[first - 1]?.[column]
  return {
    urls: cells.filter((cell): cell is string => !!cell && (cell !== header || !COLUMN_NAMES.test(cell))),
    sitemaps: [],
  }
}

/** A URL can hold a comma or a semicolon, so one of those divides cells only if the file is plainly a table. */
function delimiterOf(lines: readonly string[], isNamedTable: boolean): string | undefined {
  const bare = lines.map((line) => line.replace(/"[^"]*"/g, '"'))
  const above = bare.slice(
    0,
    Math.max(
      0,
      lines.findIndex((line) => /(^|["\s,;|])(https?:\/)?\//i.test(line)),
    ),
  )
  const header = above.at(-1)
  const count = (delimiter: string) => bare.filter((line) => line.includes(delimiter)).length
  const divides = (delimiter: string) => {
    if (count(delimiter) * 2 <= bare.length) return false
    if (header !== undefined && isNamedTable) return header.includes(delimiter)
    const hasUrlInside = bare.some((line) => line.includes(delimiter) && !isUrl(line.trim()))
    return delimiter === '\t' || hasUrlInside || (isNamedTable && count(delimiter) === bare.length)
  }
  return DELIMITERS.filter(divides).sort((a, b) => count(b) - count(a))[0]
}

function rowsOf(lines: readonly string[], delimiter: string | undefined): string[][] {
  try {
    // A tab cannot be part of a URL, so it does no harm in a file with one column.
    const options = {
      delimiter: delimiter ?? '\t',
      record_delimiter: '\n',
      relax_column_count: true,
      relax_quotes: true,
    }
    return parse(lines.map((line) => line.replace(/^ +| +$/g, '')).join('\n'), { ...options, skip_empty_lines: true })
  } catch (error) {
    throw unreadable(`it is not valid CSV (${(error as Error).message})`)
  }
}

/** The column that a header calls a URL, or else the first of those with the most. */
function columnOf(rows: readonly string[][], first: number): number {
  const urlsIn = (column: number) => rows.filter((row) => isUrl(row[column])).length
  const named = rows[first - 1]?.findIndex((name, column) => COLUMN_NAMES.test(name) && urlsIn(column) > 0) ?? -1
  if (named !== -1) return named
  const counts = (rows[first] as string[]).map((_, column) => urlsIn(column))
  return counts.indexOf(Math.max(...counts))
}
