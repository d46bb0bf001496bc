/** A linear congruential generator: enough to choose what happens next. */
export function seeded(seed) {
  let state = Math.imul(seed, 0x9e3779b1)
  const random = () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0
    return state / 2 ** 32
  }
  const below = (bound) => Math.floor(random() * bound)
  return { chance: (odds) => random() < odds, pick: (choices) => choices[below(choices.length)], below }
}
