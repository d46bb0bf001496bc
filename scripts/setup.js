// Installs what is missing and builds, so that every npm script works on a fresh clone.
// Arguments name further packages in this repository whose dependencies are needed too.

import { execSync } from 'node:child_process'
import { statSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const root = fileURLToPath(new URL('..', import.meta.url))
const changedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0

for (const cwd of [root, ...process.argv.slice(2).map((name) => join(root, name))]) {
  if (changedAt(join(cwd, 'node_modules/.package-lock.json')) >= changedAt(join(cwd, 'package-lock.json'))) continue
  execSync('npm ci --include=dev --ignore-scripts --no-audit --no-fund', { cwd, stdio: 'inherit' })
}
execSync('npm run --silent build', { cwd: root, stdio: 'inherit' })
