import type { Context } from 'hono'
import * as v from 'valibot'
import { executionContextOf } from '../../cache/web/hono-context.ts'
import { cfOf, fromResponse, signalOf, toRequest, waitUntilOf } from '../../cache/web/messages.ts'
import { arrivalOf } from '../../gateway/client-address.ts'
import { clientAddress } from '../../gateway/forwarding.ts'
import { type Scene, sceneIn, setScene } from '../../gateway/policy.ts'
import type { HttpRequest, Reply } from '../../http/message.ts'
import { Cancellation } from '../../support/cancellation.ts'
import { ForeshoreError, reporter } from '../../support/errors.ts'
import { headOf } from './messages.ts'

/** In a plain Hono app, the first policy to ask makes it. */
export function sceneOf(c: Context): Scene {
  const { raw } = c.req
  const scene = sceneIn(c) ??
    sceneIn(raw) ?? {
      request: headOf(c),
      client: { cancellation: Cancellation.following(raw.signal), env: c.env, ...arrivalOf(raw, c.env) },
      services: undefined,
      memo: new Map(),
    }
  setScene(c, scene)
  return scene
}

export function clientAddressOf({ request, client, services }: Scene): string | undefined {
  return clientAddress(request.fields, client.peer, services?.isTrusted ?? trustsNobody)
}

const trustsNobody = () => false

export function report({ services }: Scene, error: unknown): void {
  ;(services?.report ?? reporter())(error)
}

/** Calls a user's hook, for which the reply does not wait. A failure is reported. */
export function tell(c: Context, hook: () => unknown): void {
  const telling = (async () => hook())().catch((error) => report(sceneOf(c), error))
  waitUntilOf(executionContextOf(c))?.(telling)
}

/** Computes it once for a request, its includes and all. */
export function once<Value>({ memo }: Scene, key: object, compute: () => Value): Value {
  if (!memo.has(key)) memo.set(key, compute())
  return memo.get(key) as Value
}

const settled = new WeakMap<Scene, Set<string>>()

/** The request fields that a policy has taken charge of, so that they no longer hold the client's word. */
export function settledFields(scene: Scene): Set<string> {
  if (!settled.has(scene)) settled.set(scene, new Set())
  return settled.get(scene) as Set<string>
}

const ASSIGNMENTS = {}

export type Assignments = Map<string, Promise<{ variant: string; isNew: boolean }>>

/** The variants that the visitor has, by experiment. */
export function assignmentsIn(scene: Scene): Assignments {
  return once(scene, ASSIGNMENTS, () => new Map())
}

/** For a request that counts by itself, and is the same visitor's. */
export function memoBeside(scene: Scene): Scene['memo'] {
  return new Map([[ASSIGNMENTS, assignmentsIn(scene)]])
}

/** The Hono app that a policy is mounted in. A gateway needs none. */
export interface App {
  fetch(request: Request, env?: never, ctx?: never): Response | Promise<Response>
}

export const appSchema = v.optional(
  v.custom<App>((input) => typeof Object(input).fetch === 'function', 'is not a Hono app'),
)

export interface Inside {
  readonly app: App | undefined
  readonly memo: Scene['memo']
  readonly cancellation: Cancellation
}

/** Sends a request through the routes, policies and cache that this one came through, as the same client. */
export async function sendInside(
  c: Context,
  request: HttpRequest,
  { app, memo, cancellation }: Inside,
): Promise<Reply> {
  const scene = sceneOf(c)
  const client = {
    ...scene.client,
    madeFor: scene.trail,
    memo,
    cancellation,
    wantsWebSocket: false,
    onInterim: undefined,
  }
  if (scene.services) return scene.services.route(request, client)
  if (!app)
    throw new ForeshoreError('invalid-options', 'Outside a gateway, esi, batch and methodOverride need the app option')
  const raw = toRequest(request, signalOf(cancellation), cfOf(c.req.raw))
  setScene(raw, { request, client, services: undefined, memo })
  return fromResponse(await app.fetch(raw, c.env as never, executionContextOf(c) as never))
}
