// Each goes wrong in its own way on an input that only mutation reaches, to show that the harness notices.

const faulty = (misbehave) => ({
  samples: ['a=1, b=2'],
  limit: 8192,
  throws: 'documented',
  run: (input) => (input.includes(';') ? misbehave() : input),
})

const fail = (code) => () => {
  throw Object.assign(new Error('Bad input'), { code })
}

export const parsers = {
  backtracks: { samples: ['aaa'], limit: 8192, run: (input) => /^(a+)+$/.test(input) },
  hoards: faulty(() => Array.from({ length: 128 }, () => Buffer.alloc(4 << 20, 1))),
  throws: faulty(fail('other')),
  stalls: faulty(() => new Promise(() => {})),
  refusesAll: { samples: ['a'], limit: 1, run: () => undefined },
  sound: faulty(fail('documented')),
}
