// Removes from dist/ what was built from a source that has gone, which tsc leaves and a tarball would take along.

import { existsSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const root = fileURLToPath(new URL('..', import.meta.url))

for (const path of readdirSync(join(root, 'dist'), { recursive: true })) {
  const source = join(root, 'src', path.replace(/\.(js|d\.ts)$/, '.ts'))
  if (!existsSync(source)) rmSync(join(root, 'dist', path), { recursive: true, force: true })
}
