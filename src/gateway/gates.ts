import { withCacheStatus } from '../http/cache-status.ts'
import { type Fields, withField } from '../http/fields.ts'
import type { Reply } from '../http/message.ts'
import type { Decision, Gate, Scene } from './policy.ts'

export type Play = (scene: Scene) => Reply | Promise<Reply>

/** Runs a gate round `inner`. If neither has to wait, nor does this. */
export function withGate(gate: Gate, inner: Play, fail: (error: unknown) => Reply): Play {
  function proceed({ reply, adds, finish }: Decision, scene: Scene): Reply | Promise<Reply> {
    const result = reply
      ? withCacheStatus(reply, { outcome: 'BYPASS', detail: 'policy' })
      : inner(adds ? extended(scene, adds) : scene)
    if (!finish) return result
    return result instanceof Promise ? result.then((ready) => finished(ready, finish)) : finished(result, finish)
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

export function finished(reply: Reply, finish: (fields: Fields) => Fields): Reply {
  return { ...reply, fields: finish(reply.fields) }
}
