// Runs http-cache-tests against every target, or against those that are named.
// It fails if a required or optimal test fails without being listed, and if a listed one passes.

import { fork } from 'node:child_process'
import { once } from 'node:events'
import { parseArgs } from 'node:util'
import { KNOWN_FAILURES } from './known-failures.js'
import { TARGETS } from './targets.js'

/** Longer than the suite allows itself. */
const DEADLINE = 120_000

const { values: flags, positionals } = parseArgs({ options: { verbose: { type: 'boolean' } }, allowPositionals: true })

function targetNamed(wanted) {
  const target = TARGETS.find(({ name }) => name.toLowerCase() === wanted.toLowerCase())
  if (target) return target
  throw new Error(`${wanted} is not a target; the choices are ${TARGETS.map(({ name }) => name).join(', ')}`)
}

async function testsOn({ name }) {
  const child = fork(new URL('suite.js', import.meta.url), [name], { timeout: DEADLINE, killSignal: 'SIGKILL' })
  let tests
  child.once('message', (sent) => {
    tests = sent
    child.disconnect()
  })
  await once(child, 'exit')
  if (!tests) throw new Error('It ended with no results')
  return tests
}

function printListed(groups) {
  for (const { reason, why, tests } of groups) console.log(`Listed (${reason}): ${tests.join(', ')}\n  ${why}\n`)
}

/** Prints a target's score, and gives the numbers of passes and surprises. */
function judge({ name, differences }, tests) {
  const listed = new Set([...KNOWN_FAILURES, ...differences].flatMap((group) => group.tests))
  const ofKind = (wanted) => tests.filter(({ kind }) => kind === wanted)
  const passes = (some) => some.filter(({ failure }) => failure === undefined).length
  const judged = [...ofKind('required'), ...ofKind('optimal')]
  const failing = judged.filter(({ failure }) => failure !== undefined)

  console.log(`== ${name}`)
  printListed(differences)
  if (flags.verbose) for (const { kind, id, failure } of tests) if (failure) console.log(`${kind} ${id}: ${failure}`)
  const surprises = [
    ...failing.filter(({ id }) => !listed.has(id)).map(({ id, failure }) => `${id}: ${failure}`),
    ...[...listed]
      .filter((id) => !failing.some((test) => test.id === id))
      .map((id) => `${id}: is listed, but is not a failing test`),
  ]
  for (const surprise of surprises) console.log(`FAILED ${surprise}`)
  for (const kind of ['required', 'optimal']) {
    const all = ofKind(kind)
    console.log(
      `${kind}: ${passes(all)} of ${all.length} pass, ${all.filter(({ id }) => listed.has(id)).length} listed`,
    )
  }
  console.log(`informational checks: yes to ${passes(ofKind('check'))} of ${ofKind('check').length}\n`)
  return { passed: passes(judged), failed: surprises.length }
}

const targets = positionals.length > 0 ? positionals.map(targetNamed) : TARGETS
// Settled, so that a target which cannot start leaves no gateway of another running.
const together = targets.map((target) => (target.needsQuiet ? undefined : testsOn(target)))
await Promise.allSettled(together)
const runs = await Promise.allSettled(targets.map((target, index) => together[index] ?? testsOn(target)))
printListed(KNOWN_FAILURES)
const scores = targets.map((target, index) => {
  const { value, reason } = runs[index]
  if (value) return judge(target, value)
  console.log(`== ${target.name}\nFAILED to run: ${reason.stack}\n`)
  return { passed: 0, failed: 1 }
})
const total = (count) => scores.reduce((sum, score) => sum + score[count], 0)
console.log(`${total('passed')} passed, ${total('failed')} failed`)
process.exitCode = total('failed') > 0 ? 1 : 0
