import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { faultsIn, ROOT } from './pages.js'

export const hasSystemd = spawnSync('systemd-analyze', ['--version']).status === 0

/** systemd only warns of a setting that it cannot read, so a complaint that names the file is a refusal too. */
function submit(text, file, program, ...args) {
  writeFileSync(file, text)
  const { status, stdout, stderr } = spawnSync(program, [...args, file], { encoding: 'utf8', timeout: 20_000 })
  if (status !== 0 || stderr.includes(file)) throw new Error(`${program}: ${stdout}${stderr}`)
}

export function unitFaults(blocks, directory) {
  return faultsIn(blocks, ({ text }) => {
    const unit = text.replace(/=\S+\/foreshore /g, `=${join(ROOT, 'bin/foreshore.js')} `)
    submit(unit, join(directory, 'foreshore.service'), 'systemd-analyze', 'verify')
  })
}

export function scrapeFaults(blocks, directory) {
  const file = join(directory, 'prometheus.yml')
  return faultsIn(blocks, ({ text }) => submit(text, file, 'promtool', 'check', 'config', '--syntax-only'))
}

/** A block has a query on each line that is not a comment. */
export function queryFaults(blocks, directory) {
  return faultsIn(blocks, ({ text }) => {
    const rules = text.match(/^[^#\n].*/gm).map((expr, index) => ({ record: `query${index}`, expr }))
    const groups = JSON.stringify({ groups: [{ name: 'manual', rules }] })
    submit(groups, join(directory, 'rules.yml'), 'promtool', 'check', 'rules')
  })
}
