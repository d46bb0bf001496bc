const READ_SIZE = 128 * 1024

/** The runtime's own streams give 4 KB at a time unless they are lent a buffer, and each read has its costs. */
export function largeReads(stream: ReadableStream<Uint8Array>): Pick<ReadableStreamDefaultReader, 'read' | 'cancel'> {
  let reader: ReadableStreamBYOBReader
  try {
    reader = stream.getReader({ mode: 'byob' })
  } catch {
    return stream.getReader()
  }
  let buffer = new ArrayBuffer(READ_SIZE)
  return {
    async read() {
      const { done, value } = await reader.read(new Uint8Array(buffer))
      if (done) return { done, value: undefined }
      buffer = value.buffer
      return { done, value: value.slice() }
    },
    cancel: () => reader.cancel(),
  }
}
