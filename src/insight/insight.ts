import type { Observer } from '../gateway/observer.ts'
import type { Advice } from './advice/advice.ts'
import { Advisor, adviceFrom } from './advice/advisor.ts'
import type { Peers } from './peers.ts'

/** What a process learns of its traffic. It outlasts the gateways that reloads replace. */
export class Insight {
  readonly observers: Observer[] = []
  readonly advice: (() => Promise<Advice>) | undefined

  constructor({ peers }: { peers: Peers }) {
    const advisor = new Advisor()
    const gather = peers.share('advice', () => advisor.evidence())
    this.observers.push(advisor)
    this.advice = async () => adviceFrom(await gather())
  }
}
