import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

/** The built package as a bundler for Workers sees it. A Node module anywhere in it fails the build. */
export async function bundleForWorkers() {
  const { outputFiles } = await build({
    stdin: {
      contents: "export * from 'foreshore'; export * from 'foreshore/locks'; export * from 'foreshore/policies'",
      resolveDir: fileURLToPath(new URL('../..', import.meta.url)),
    },
    bundle: true,
    write: false,
    format: 'esm',
    platform: 'neutral',
    mainFields: ['module', 'main'],
    conditions: ['workerd', 'worker'],
  })
  return outputFiles[0].text
}
