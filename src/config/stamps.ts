import { statSync } from 'node:fs'

/** Files, each with its stamp from just before it was read. One that was missing has a stamp too. */
export type Stamps = Map<string, string>

/** It changes when the file does, or is replaced, or is behind a link that moves. */
export function stampOf(file: string): string {
  try {
    const { ino, size, mtimeNs, ctimeNs } = statSync(file, { bigint: true })
    return [ino, size, mtimeNs, ctimeNs].join()
  } catch {
    return 'missing'
  }
}

export function noteRead(stamps: Stamps, file: string): void {
  if (!stamps.has(file)) stamps.set(file, stampOf(file))
}
