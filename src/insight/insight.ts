import type { Internals } from '../gateway/create-gateway.ts'
import type { Advice } from './advice/advice.ts'
import { Advisor, adviceFrom } from './advice/advisor.ts'
import { type Metered, Metrics } from './metrics/metrics.ts'

export interface Wanted {
  readonly metrics: boolean
  readonly advice: boolean
}

/** What a process learns of its traffic. It outlasts the gateways that reloads replace. */
export class Insight {
  readonly metrics: Metrics | undefined
  readonly advice: (() => Promise<Advice>) | undefined
  readonly #advisor: Advisor | undefined

  constructor(wanted: Wanted, metered: Metered) {
    if (wanted.metrics) this.metrics = new Metrics(metered)
    if (!wanted.advice) return
    const advisor = new Advisor()
    const gather = metered.peers.share('advice', () => advisor.evidence())
    this.#advisor = advisor
    this.advice = async () => adviceFrom(await gather())
  }

  watch(gateway: Internals): void {
    this.metrics?.watch(gateway)
    this.#advisor?.watch(gateway)
  }
}
