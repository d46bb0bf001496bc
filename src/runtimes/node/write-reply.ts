import { type ServerResponse, STATUS_CODES } from 'node:http'
import { type Fields, fieldLines, getField, hasField, withField } from '../../http/fields.ts'
import type { Reply } from '../../http/message.ts'
import { type ByteStream, NO_BYTES } from '../../support/bytes.ts'
import type { Cancellation } from '../../support/cancellation.ts'

export function writeHead(outgoing: ServerResponse, { status, statusText, fields }: Reply): void {
  // Node garbles bytes above 127 in a Content-Disposition that comes after Content-Length.
  const length = hasField(fields, 'content-disposition') ? getField(fields, 'content-length') : undefined
  const ordered = length === undefined ? fields : withField(fields, 'Content-Length', length)
  outgoing.writeHead(status, statusText || STATUS_CODES[status] || '', ordered as string[])
}

/** Rejects if the body fails, or is not of its declared length. */
export async function writeStream(outgoing: ServerResponse, body: ByteStream, client: Cancellation): Promise<void> {
  let wake = () => {}
  client.onCancel(() => {
    body.cancel()
    wake()
  })
  outgoing.on('drain', () => wake())
  outgoing.strictContentLength = true
  // Sends the head now, as an event stream needs. `flushHeaders` would send its bytes above 127 as UTF-8.
  outgoing.write(NO_BYTES)
  for (let chunk = await body.read(); chunk && !client.cancelled; chunk = await body.read()) {
    if (outgoing.write(chunk)) continue
    await new Promise<void>((resolve) => {
      wake = resolve
    })
  }
  if (!client.cancelled) outgoing.end()
}

/** A head as Latin-1 text, for the replies that Node's server has no way to send. */
export function rawHead(status: number, fields: Fields): string {
  return `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${rawFields(fields)}`
}

/** With the empty line that ends a head. */
export function rawFields(fields: Fields): string {
  return `${Array.from(fieldLines(fields), ([name, value]) => `${name}: ${value}\r\n`).join('')}\r\n`
}
