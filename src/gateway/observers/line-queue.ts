import { type Clock, within } from '../../support/clock.ts'
import { ForeshoreError, reasonOf, systemCode } from '../../support/errors.ts'
import { KB, MB, SECOND } from '../../support/units.ts'

/** With its line feed. Linux keeps a write of this size to a pipe in one piece, whoever else is writing. */
export const MAX_LINE = 4 * KB
const MAX_BACKLOG = 4 * MB
const GATHER_FOR = 10
const LONGEST_RETRY = 100
const FLUSH_DEADLINE = 2 * SECOND
const QUIET_FOR = 10 * SECOND

export interface Outlet {
  /** The most to write at once, and at least `MAX_LINE`. */
  readonly batchSize: number
  /** Gives the number of bytes that were taken. It fails with EAGAIN when there is no room, and never blocks. */
  write(text: string): number | Promise<number>
}

/** Whoever adds lines, and is told of their loss. */
interface LineSource {
  gap(count: number): string
  report(error: unknown): void
}

/** Writes lines of ASCII in batches. If the outlet cannot keep up or fails, they are dropped and counted. */
export class LineQueue {
  readonly #outlet: Outlet
  readonly #clock: Clock
  /** Apart from the lines that are still being added to, which every write would otherwise copy. */
  #writing = ''
  #waiting = ''
  /** Lines that are lost, and that no line of the log has told of yet. */
  #dropped = 0
  #isMidLine = false
  #quietUntil = 0
  #draining: Promise<void> | undefined
  #endPause = () => {}

  constructor(outlet: Outlet, clock: Clock) {
    this.#outlet = outlet
    this.#clock = clock
  }

  add(line: string, source: LineSource): void {
    if (this.#backlog + line.length >= MAX_BACKLOG) this.#dropped++
    else this.#waiting += `${line}\n`
    this.#draining ??= this.#drain(source)
  }

  /** Resolves when all is written, or at a deadline. Reports whatever is missing then. */
  async flush({ report }: LineSource): Promise<void> {
    this.#endPause()
    if (this.#draining) await within(this.#clock, FLUSH_DEADLINE, this.#draining)
    const missing = this.#dropped + linesIn(this.#writing + this.#waiting)
    if (missing > 0)
      report(new ForeshoreError('log-failed', `The access log closed with ${counted(missing)} unwritten`))
  }

  get #backlog(): number {
    return this.#writing.length + this.#waiting.length
  }

  async #drain(source: LineSource): Promise<void> {
    await this.#pause(GATHER_FOR, { background: false })
    for (let retryIn = 1; this.#backlog > 0; ) {
      if (!this.#writing) [this.#writing, this.#waiting] = [this.#waiting, '']
      const end = this.#writing.lastIndexOf('\n', this.#outlet.batchSize - 1) + 1
      try {
        this.#advance(await this.#outlet.write(this.#writing.slice(0, end)), source)
        retryIn = 1
      } catch (error) {
        if (systemCode(error) !== 'EAGAIN') {
          this.#giveUp(error, source)
          break
        }
        // A reader that never comes back must not keep the process alive.
        await this.#pause(retryIn, { background: true })
        retryIn = Math.min(2 * retryIn, LONGEST_RETRY)
      }
    }
    this.#draining = undefined
  }

  #advance(taken: number, { gap }: LineSource): void {
    this.#isMidLine = this.#writing[taken - 1] !== '\n'
    this.#writing = this.#writing.slice(taken)
    if (this.#dropped === 0 || this.#backlog > MAX_BACKLOG / 2) return
    this.#waiting += `${gap(this.#dropped)}\n`
    this.#dropped = 0
  }

  /** Later lines are tried all the same, since a full disk may be cleared. */
  #giveUp(cause: unknown, { report }: LineSource): void {
    this.#dropped += linesIn(this.#writing + this.#waiting)
    this.#writing = ''
    this.#waiting = this.#isMidLine ? '\n' : ''
    if (this.#clock.now() < this.#quietUntil) return
    this.#quietUntil = this.#clock.now() + QUIET_FOR
    const message = `The access log cannot be written, and has dropped ${counted(this.#dropped)}${reasonOf(cause)}`
    report(new ForeshoreError('log-failed', message, { cause }))
  }

  #pause(delay: number, options: { background: boolean }): Promise<void> {
    return new Promise((resolve) => {
      const stop = this.#clock.after(delay, resolve, options)
      this.#endPause = () => {
        stop()
        resolve()
      }
    })
  }
}

const counted = (lines: number) => `${lines} line${lines === 1 ? '' : 's'}`

function linesIn(text: string): number {
  return text.match(/.\n/g)?.length ?? 0
}
