import type { Hono } from 'hono'
import type { Advice } from '../insight/advice/advice.ts'
import { allowOnly } from './exchange.ts'

export interface InsightAccess {
  readonly advice: (() => Promise<Advice>) | undefined
}

export function mountInsightRoutes(app: Hono, { advice }: InsightAccess): void {
  if (advice) app.get('/advice', async (c) => c.json(await advice()))
  allowOnly(app, '/advice', 'GET')
}
