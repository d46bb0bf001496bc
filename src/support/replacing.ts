import { asStream, type Body, type ByteStream, concat, NO_BYTES } from './bytes.ts'

/** The body with every `from` turned into `to`, as it streams. It holds back only what may be the start of a `from`. */
export function replacing(body: Body, from: string, to: string): ByteStream | null {
  if (body === null) return null
  const source = asStream(body)
  const [wanted, replacement] = [from, to].map((text) => new TextEncoder().encode(text)) as [Uint8Array, Uint8Array]
  let held: Uint8Array = NO_BYTES

  function replaced(bytes: Uint8Array): Uint8Array {
    const parts: Uint8Array[] = []
    let [done, end] = [0, bytes.length]
    for (
      let at = bytes.indexOf(wanted[0] as number);
      at >= 0;
      at = bytes.indexOf(wanted[0] as number, Math.max(at + 1, done))
    ) {
      let length = 1
      while (length < wanted.length && bytes[at + length] === wanted[length]) length++
      if (length === wanted.length) {
        parts.push(bytes.subarray(done, at), replacement)
        done = at + length
      } else if (at + length === bytes.length) {
        end = at
        break
      }
    }
    held = bytes.subarray(end)
    return concat([...parts, bytes.subarray(done, end)])
  }

  return {
    async read() {
      for (let chunk = await source.read(); chunk; chunk = await source.read()) {
        const ready = replaced(held.length === 0 ? chunk : concat([held, chunk]))
        if (ready.length > 0) return ready
      }
      const rest = held
      held = NO_BYTES
      return rest.length > 0 ? rest : undefined
    },
    cancel: () => source.cancel(),
  }
}
