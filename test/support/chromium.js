import { spawnSync } from 'node:child_process'
import { chromium } from 'playwright-core'

const executablePath = spawnSync('sh', ['-c', 'command -v chromium || command -v chromium-browser'], {
  encoding: 'utf8',
}).stdout?.trim()
if (!executablePath && process.env.CI) throw new Error('chromium is missing, and in CI its tests may not be skipped')

export const hasChromium = !!executablePath

export const launchChromium = () =>
  chromium.launch({ executablePath, args: ['--disable-background-networking', '--disable-component-update'] })
