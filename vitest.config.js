import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

export default defineConfig({
  // Tests run the source, while the package's own `imports` point at the build.
  resolve: { alias: { '#transport': fileURLToPath(new URL('src/gateway/transport/undici.ts', import.meta.url)) } },
  test: {
    include: ['test/**/*.test.js'],
    setupFiles: ['test/support/seed.js'],
    testTimeout: 30_000,
    hookTimeout: 30_000,
    // Most of the time goes in waiting for leases and other processes, so more files can run than there are cores.
    maxWorkers: 3,
  },
})
