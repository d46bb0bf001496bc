import { spawnSync } from 'node:child_process'
import { hasProgram } from './programs.js'

export const hasPromtool = hasProgram('promtool')

/** What Prometheus's own parser and linter have against this text. */
export function promtoolComplaints(text) {
  const { status, stdout, stderr } = spawnSync('promtool', ['check', 'metrics'], { input: text, encoding: 'utf8' })
  return status === 0 ? '' : `exit code ${status}: ${stdout}${stderr}`
}

/** The value of a series, written as in the text but without `foreshore_`. */
export function sample(text, series) {
  const line = text.split('\n').find((each) => each.startsWith(`foreshore_${series} `))
  return line && Number(line.split(' ').at(-1))
}
