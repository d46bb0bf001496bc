/** The least that a Store can be. */
export function mapStore(name) {
  const values = new Map()
  return {
    name,
    values,
    get: async (key) => values.get(key)?.value,
    put: async (key, value, { rank }) => !(values.get(key)?.rank > rank) && !!values.set(key, { value, rank }),
    delete: async (key) => void values.delete(key),
  }
}
