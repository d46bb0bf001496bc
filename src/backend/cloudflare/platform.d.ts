// The little of the Workers runtime that is used here, so that building needs no package of its types.

declare module 'cloudflare:workers' {
  export const env: Record<string, unknown>
  export function waitUntil(work: Promise<unknown>): void
  export abstract class DurableObject {
    protected readonly ctx: unknown
    constructor(ctx: never, env: never)
  }
}
