import { spawnSync } from 'node:child_process'

export const hasPromtool = spawnSync('promtool', ['--version']).status === 0
if (!hasPromtool && process.env.CI) throw new Error('promtool is missing, and in CI its tests may not be skipped')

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
