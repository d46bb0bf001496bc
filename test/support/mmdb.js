import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { temporaryDirectory } from './directory.js'

function encoded(value) {
  if (typeof value === 'string') return [0x40 | value.length, ...Buffer.from(value)]
  if (typeof value === 'number') return [0xc4, 0, 0, value >> 8, value & 255]
  const members = Object.entries(value)
  return [0xe0 | members.length, ...members.flat().flatMap(encoded)]
}

/** The path of an IPv4 MaxMind DB file, from first bytes to countries. */
export function countryFile(countries) {
  const [nodes, data] = [[[]], []]
  for (const [first, country] of Object.entries(countries)) {
    let node = 0
    for (let bit = 7; bit > 0; bit--) {
      nodes[node][(first >> bit) & 1] ??= nodes.push([]) - 1
      node = nodes[node][(first >> bit) & 1]
    }
    nodes[node][first & 1] = { offset: data.length }
    data.push(...encoded({ country: { iso_code: country } }))
  }
  const recordOf = (record = nodes.length) => (typeof record === 'number' ? record : nodes.length + 16 + record.offset)
  const tree = nodes.flatMap((node) =>
    [0, 1].flatMap((side) => [0, recordOf(node[side]) >> 8, recordOf(node[side]) & 255]),
  )
  const metadata = encoded({
    node_count: nodes.length,
    record_size: 24,
    ip_version: 4,
    binary_format_major_version: 2,
    build_epoch: 0,
  })
  const path = join(temporaryDirectory(), 'countries.mmdb')
  writeFileSync(
    path,
    Buffer.from([...tree, ...Array(16).fill(0), ...data, 0xab, 0xcd, 0xef, ...Buffer.from('MaxMind.com'), ...metadata]),
  )
  return path
}
