import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'

/** It goes after the test, and after whatever the test sets up later. */
export function temporaryDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'foreshore-'))
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }))
  return directory
}
