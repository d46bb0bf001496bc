import { withCacheStatus } from '../http/cache-status.ts'
import { withField } from '../http/fields.ts'
import type { Reply } from '../http/message.ts'
import type { Decision, Gate, Scene } from './policy.ts'

export type Play = (scene: Scene) => Reply | Promise<Reply>

/** Runs a gate round `inner`. If neither has to wait, nor does this. */
export function withGate(gate: Gate, inner: Play, fail: (error: unknown) => Reply): Play {
  function proceed({ reply, adds, finish }: Decision, scene: Scene): Reply | Promise<Reply> {
    const result = reply
      ? withCacheStatus(reply, { outcome: 'BYPASS', detail: 'policy' })
      : inner(adds ? extended(scene, adds) : scene)
    return finishedWith(result, finish)
  }
  return (scene) => {
    try {
      const decision = gate(scene.request, scene)
      return decision instanceof Promise
        ? decision.then((made) => proceed(made, scene), fail)
        : proceed(decision, scene)
    } catch (error) {
      return fail(error)
    }
  }
}

function extended(
  { request, client, ...rest }: Scene,
  { field, variable, value }: NonNullable<Decision['adds']>,
): Scene {
  return {
    ...rest,
    request: { ...request, fields: withField(request.fields, field, value) },
    client: { ...client, variables: { ...client.variables, [variable]: value } },
  }
}

export function finishedWith(reply: Reply | Promise<Reply>, finish: Decision['finish']): Reply | Promise<Reply> {
  if (!finish) return reply
  if (reply instanceof Promise) return reply.then((ready) => finishedWith(ready, finish))
  return { ...reply, fields: finish(reply.fields) }
}
