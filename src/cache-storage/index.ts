export { type Caches, createCaches, installCaches } from './create-caches.ts'
export type { CachesOptions } from './options.ts'
