// The two ends of a chain of policies in Next.js, where a stand-in takes the place of the app's reply.

import type { Context, MiddlewareHandler } from 'hono'
import { bodyIn, setReply, takeEarlyFields } from '../../cache/web/hono-context.ts'
import { fromRequest } from '../../cache/web/messages.ts'
import { type Scene, sceneIn, withTraits } from '../../gateway/policy.ts'
import { type Fields, getField, withField, withoutFields } from '../../http/fields.ts'
import type { HttpRequest } from '../../http/message.ts'
import { replaceReply } from '../../policies/kit/messages.ts'
import { asStream, type Body, fromWebStream, iterate } from '../../support/bytes.ts'
import { Checksum } from '../../support/digest.ts'
import { isInstruction, type Onward } from './next-protocol.ts'
import { unfit } from './unfit-policies.ts'

export const PASSAGE = Symbol('passage')

/** One request's way through the middleware. */
export interface Passage {
  /** As Next.js gave it, with its body unread. */
  readonly original: Request
  /** Set if the request is to go on to the app. */
  onward?: Onward
  /** The request as the last policy left it, and the body of the stand-in. */
  reached?: { readonly request: HttpRequest; readonly standIn: ReadableStream }
  shownBody?: ReadableStream | null
}

/** A gateway rewrites or drops these as a proxy should. But middleware is no further hop, and Next.js relies on them. */
const OF_THE_HOP = [
  ...['for', 'host', 'port', 'proto'].map((name) => `x-forwarded-${name}`),
  ...['forwarded', 'x-real-ip', 'connection', 'upgrade', 'transfer-encoding'],
]

export const passageIn = (c: Context): Passage => c.env[PASSAGE]
export const isLetThrough = (c: Context): boolean => c.res.body === passageIn(c).reached?.standIn
const needsBody = () => unfit('A policy', "reads the reply's body")

/** Runs before every policy, and finds out afterwards whether they let the request through. */
export const opening: MiddlewareHandler = async (c, next) => {
  const [passage, scene] = [passageIn(c), sceneIn(c) as Scene]
  scene.isReplyUnseen = true
  passage.shownBody = c.req.raw.body
  await next()
  const { reached } = passage
  if (reached?.standIn.locked && !c.error) throw needsBody()
  // A refusal or an error may have inherited the fields of an instruction.
  const isInstructed = isInstruction(c.res.headers) && c.res.ok
  if (!isLetThrough(c) && !isInstructed) return
  passage.onward = onwardOf(reached?.request ?? fromRequest(c.req.raw), scene.request, passage.original)
  replaceReply(c, new Response(null, c.res))
}

/** Runs after every policy, in the app's place. */
export const closing = withTraits(
  async (c) => {
    const passage = passageIn(c)
    const request = fromRequest(c.req.raw)
    const { original, shownBody } = passage
    if (request.method !== original.method) throw unfit('A policy', "changes the request's method")
    if (c.req.raw.body !== shownBody) {
      const sent = original.clone().body
      const [before, after] = [await checksumOf(sent && fromWebStream(sent)), await checksumOf(await bodyIn(c))]
      if (before !== after) throw unfit('A policy', "changes the request's body")
    }
    const standIn = new ReadableStream({ pull: (stream) => stream.error(needsBody()) }, { highWaterMark: 0 })
    passage.reached = { request, standIn }
    setReply(c, new Response(standIn), takeEarlyFields(c))
    return c.res
  },
  { name: 'next', answers: true },
)

async function checksumOf(body: Body): Promise<string> {
  const checksum = new Checksum()
  for await (const chunk of iterate(asStream(body))) checksum.add(chunk)
  return checksum.toString()
}

function onwardOf(after: HttpRequest, before: HttpRequest, original: Request): Onward {
  // With no field at all, the list of overrides would be empty and so ignored.
  let fields: Fields = withField(after.fields, 'host', getField(after.fields, 'host') ?? after.host)
  for (const name of OF_THE_HOP) {
    if (getField(fields, name) !== getField(before.fields, name)) continue
    const value = original.headers.get(name)
    fields = value === null ? withoutFields(fields, name) : withField(fields, name, value)
  }
  const isSameSite = after.host === before.host && after.scheme === before.scheme
  // Next.js takes any origin but the one in its own URL for another server.
  const origin = isSameSite ? new URL(original.url).origin : `${after.scheme}://${after.host}`
  return { fields, rewrittenTo: isSameSite && after.target === before.target ? undefined : origin + after.target }
}
