/** The next token or version. It is at least the time in microseconds, so that it rises even after all are lost. */
export function nextNumber(last: number, now: number): number {
  return Math.max(last + 1, now * 1000)
}
