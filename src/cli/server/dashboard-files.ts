import { readFile } from 'node:fs/promises'
import type { DashboardFiles } from '../../admin/dashboard-routes.ts'
import { systemCode } from '../../support/errors.ts'

const SCRIPTS = new URL('../../../dist/admin/dashboard/', import.meta.url)
/** `tsc` copies nothing, so the package has these where they are written. */
const STATIC_FILES = new URL('../../../src/admin/dashboard/static/', import.meta.url)

export const readDashboardFile: DashboardFiles = (name) =>
  readFile(new URL(name, name.endsWith('.js') ? SCRIPTS : STATIC_FILES), 'utf8').catch((error) => {
    if (systemCode(error) === 'ENOENT') return undefined
    throw error
  })
