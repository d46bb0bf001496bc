import { parse } from 'csv-parse/sync'
import { linesOf, textOf, unreadable } from '../../admin/document.ts'
import { type Listing, parseSitemap } from '../../admin/sitemap.ts'

const DELIMITERS = ['\t', ';', ',', '|']
/** How many are searched for the one with the URLs. */
const MAX_COLUMNS = 1000
const COLUMN_NAMES = /^((page|product|landing)[ _-]?)?(urls?|loc|address|links?|paths?|pages?)$/i
/** A quoted cell. A quote anywhere else is an ordinary character. */
const QUOTED = /"(?<=(?:^|[\t;,|] *)")[^"]*(?:""[^"]*)*"(?= *(?:[\t;,|]|$))/gm

const isUrl = (cell = '') => /^(https?:\/\/|\/)/i.test(cell)

/**
 * The URLs in a file: a sitemap, a table, or one to a line. Blank lines, `#` comments, and titles or a header above the
 * first URL are left out. Anything else that stands where a URL should is kept, so that it shows among the failures.
 */
export async function parseUrlList(bytes: Uint8Array, fileName: string): Promise<Listing> {
  // Some editors end a file with Ctrl-Z, and joining files leaves byte-order marks in the middle.
  const text = (await textOf(bytes)).replace(/\r\n?/g, '\n').replaceAll('\uFEFF', '').replaceAll('\x1a', '')
  if (text.trimStart().startsWith('<')) return parseSitemap(text)

  const lines = linesOf(text.replace(QUOTED, (cell) => cell.replaceAll('\n', ' ')))
    .map((line) => line.replace(/^ +|(?<! ) +$/g, ''))
    // A first cell such as `#1` is a number, not a comment.
    .filter((line) => line.trim() !== '' && !/^("?#(?!\w*"?[\t;,|])|sep=.$)/i.test(line))
  const rows = rowsOf(lines, delimiterOf(lines, /\.[ct]sv(\.gz)?$/i.test(fileName)))

  const first = rows.findIndex((row) => row.some((cell) => isUrl(cell)))
  if (first === -1) throw unreadable('it has no URL or path; each must begin with http://, https:// or /')
  const column = columnOf(rows, first)
  const cells = rows.map((row) => (row[column] ?? '').replace(/(?<!\s)\s+#.*/, ''))
  // Above the first URL, only what looks like a mistyped one is kept.
  const isKept = (cell: string, index: number) =>
    index < first ? /^(?=\S+$).+[./]./.test(cell) : !COLUMN_NAMES.test(cell)
  return { urls: cells.filter((cell, index) => cell !== '' && isKept(cell, index)), sitemaps: [] }
}

/** A URL can hold a comma or a semicolon, so one of those divides cells only if the file is plainly a table. */
function delimiterOf(lines: readonly string[], isNamedTable: boolean): string | undefined {
  const first = lines.findIndex((line) => /(^|["\s,;|])(https?:\/)?\//i.test(line))
  if (COLUMN_NAMES.test(lines[first - 1]?.replaceAll('"', '') ?? '')) return undefined
  const bare = lines.slice(Math.max(0, first)).map((line) => line.replace(QUOTED, '"'))
  const count = (delimiter: string) => bare.filter((line) => line.includes(delimiter)).length
  const divides = (delimiter: string) => {
    const isInHeader = lines[first - 1]?.split(delimiter).slice(1).length
    const hasOtherFirstCell = bare.some((line) => line.includes(delimiter) && !isUrl(line))
    return (
      count(delimiter) * 2 > bare.length && (isNamedTable || delimiter === '\t' || !!isInHeader || hasOtherFirstCell)
    )
  }
  const inHeader = (delimiter: string) => Number(lines[first - 1]?.includes(delimiter) ?? false)
  return DELIMITERS.filter(divides).sort((a, b) => inHeader(b) - inHeader(a) || count(b) - count(a))[0]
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
    const tight = lines.map((line) => (delimiter ? line.replace(/([\t;,|]) +"/g, '$1"') : line.trim()))
    return parse(tight.join('\n'), options).map((row) => row.map((cell) => cell.trim()))
  } catch (error) {
    throw unreadable(`it is not valid CSV (${(error as Error).message})`)
  }
}

/** The column that a header calls a URL, or else the one with the most. A tie is not guessed at. */
function columnOf(rows: readonly string[][], first: number): number {
  const urlsIn = (column: number) => rows.filter((row) => isUrl(row[column])).length
  const header = rows[first - 1]?.slice(0, MAX_COLUMNS)
  const named = header?.findIndex((name, column) => COLUMN_NAMES.test(name) && urlsIn(column) > 0) ?? -1
  if (named !== -1) return named
  const counts = (rows[first] as string[]).slice(0, MAX_COLUMNS).map((_, column) => urlsIn(column))
  const most = Math.max(...counts)
  if (counts.indexOf(most) === counts.lastIndexOf(most)) return counts.indexOf(most)
  throw unreadable('more than one column has URLs; give the right one the header "url"')
}
