export type { App } from '../hosted-app.ts'
export { type EdgeConfigClient, type EdgeConfigOptions, type EdgeConfigValues, edgeConfig } from './edge-config.ts'
export { type NextMiddlewareOptions, type NextRoute, nextMiddleware } from './next-middleware.ts'
export { handle, type VercelOptions } from './route-handler.ts'
