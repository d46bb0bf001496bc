import type { Observer } from '../../gateway/observer.ts'
import type { Advice } from './advice.ts'

/** What one process has seen. */
export interface Evidence {
  readonly since: number
  readonly requests: number
}

export class Advisor implements Observer {
  readonly #since = Date.now()
  #requests = 0

  answered(): void {
    this.#requests++
  }

  evidence(): Evidence {
    return { since: this.#since, requests: this.#requests }
  }
}

export function adviceFrom(parts: readonly Evidence[]): Advice {
  const requests = parts.reduce((total, part) => total + part.requests, 0)
  return { since: Math.min(...parts.map(({ since }) => since)), requests, findings: [] }
}
