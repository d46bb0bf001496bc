function refuse(): never {
  throw new TypeError('The headers of what a cache returns are immutable; copy them, or use new Response(r.body, r)')
}

const REFUSAL = { value: refuse }

/** The standard's "immutable" guard, which no constructor takes. Clones have it too, and copies do not. */
export function immutable<Message extends Request | Response>(message: Message): Message {
  const clone = message.clone.bind(message) as () => Message
  const headers = Object.defineProperties(message.headers, { append: REFUSAL, delete: REFUSAL, set: REFUSAL })
  // Pinned, since the Response of Hono's Node server swaps its Headers once the body is touched.
  return Object.defineProperties(message, { headers: { value: headers }, clone: { value: () => immutable(clone()) } })
}
