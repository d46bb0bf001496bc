import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { onTestFinished } from 'vitest'

/** A loopback relay to `port` that a test can cut, to part one node from a server that the others still reach. */
export async function startRelay(port) {
  const pairs = new Set()
  let isCut = false
  const server = createServer((near) => {
    if (isCut) return near.destroy()
    const far = connect(port, '127.0.0.1')
    const close = () => pairs.delete(close) && [near, far].map((socket) => socket.destroy())
    pairs.add(close)
    for (const socket of [near, far]) socket.setNoDelay().on('error', close).on('close', close)
    near.pipe(far).pipe(near)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const cut = () => {
    isCut = true
    for (const close of pairs) close()
  }
  onTestFinished(() => cut() ?? server.close())
  const mend = () => {
    isCut = false
  }
  return { port: server.address().port, cut, mend }
}
