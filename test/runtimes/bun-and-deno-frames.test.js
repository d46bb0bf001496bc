import fc from 'fast-check'
import { expect, test } from 'vitest'
import { Receiver, Sender } from 'ws'
import { encodeFrame, MAX_MESSAGE, MessageReader, OPCODES } from '../../src/runtimes/native/frames.ts'

const payloads = fc
  .tuple(fc.oneof(fc.nat(300), fc.constantFrom(125, 126, 65_535, 65_536)), fc.uint8Array({ minLength: 1 }))
  .map(([length, pattern]) => Buffer.alloc(length, pattern))

const frame = (opcode, payload, fin = true) => Buffer.concat(Sender.frame(payload, { opcode, fin, mask: false }))
const shown = ({ opcode, payload }) => [opcode, Buffer.from(payload).toString('base64')]

test('what ws writes is read whole, however it is fragmented and split, with pings between', () => {
  const messages = fc.array(fc.array(payloads, { minLength: 1, maxLength: 3 }), { maxLength: 4 })
  fc.assert(
    fc.property(messages, fc.array(fc.integer({ min: 1, max: 200 })), (sent, cuts) => {
      const [frames, expected] = [[], []]
      for (const fragments of sent) {
        for (const [i, fragment] of fragments.entries()) {
          frames.push(frame(OPCODES.ping, Buffer.of(i)))
          expected.push({ opcode: OPCODES.ping, payload: [i] })
          frames.push(frame(i === 0 ? OPCODES.binary : OPCODES.continuation, fragment, i === fragments.length - 1))
        }
        expected.push({ opcode: OPCODES.binary, payload: Buffer.concat(fragments) })
      }
      const [reader, read] = [new MessageReader(), []]
      let rest = Buffer.concat(frames)
      for (const cut of [...cuts, rest.length]) {
        read.push(...reader.read(rest.subarray(0, cut)))
        rest = rest.subarray(cut)
      }
      expect(read.map(shown)).toEqual(expected.map(shown))
    }),
  )
})

test('ws reads what is written', () => {
  fc.assert(
    fc.property(payloads, (payload) => {
      const read = []
      const receiver = new Receiver({ isServer: true }).on('message', (data) => read.push(data.equals(payload)))
      receiver.write(Buffer.from(encodeFrame({ opcode: OPCODES.binary, payload })))
      expect(read).toEqual([true])
    }),
  )
})

test.each([
  ['a reserved bit', [0xc1, 0], 1002],
  ['an unknown opcode', [0x83, 0], 1002],
  ['a mask', [0x81, 0x80], 1002],
  ['a fragmented ping', [0x09, 0], 1002],
  ['a long ping', [0x89, 126], 1002],
  ['a continuation of nothing', [0x80, 0], 1002],
  ['a message inside another', [0x01, 0, 0x81, 0], 1002],
  ['a huge length', [0x82, 127, ...Array(8).fill(0xff)], 1009],
  ['fragments that add up to too much', [0x02, 1, 0, 0x80, 127, 0, 0, 0, 0, MAX_MESSAGE >> 24, 0, 0, 0], 1009],
  ['endless empty fragments', [0x02, 0, ...Array(140_000).fill(0)], 1009],
])('%s is refused', (_, bytes, code) => {
  expect([...new MessageReader().read(Uint8Array.from(bytes))]).toEqual([{ code }])
})
