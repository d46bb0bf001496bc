import { isolate, type WaitUntil } from '../../support/workers/isolate.ts'

/** Vercel's own, and the one that other hosts of Next.js provide. */
const CONTEXTS = [Symbol.for('@vercel/request-context'), Symbol.for('@next/request-context')]

/** That of the request which is being handled. */
export function platformWaitUntil(): WaitUntil | undefined {
  const globals = globalThis as Record<symbol, { get?(): { waitUntil?: WaitUntil } | undefined } | undefined>
  const context = CONTEXTS.map((name) => globals[name]?.get?.()).find((each) => each?.waitUntil)
  return context?.waitUntil?.bind(context)
}

/** For calls such as `cache.remember`, which are given no context. */
export function anchorBackgroundWork(): void {
  isolate.waitUntil ??= (work) => platformWaitUntil()?.(work)
}
