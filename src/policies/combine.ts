import type { Context } from 'hono'
import { every as honoEvery, some as honoSome } from 'hono/combine'
import * as v from 'valibot'
import { routePath } from '../gateway/options.ts'
import { newRouter } from '../gateway/path-index.ts'
import { withTraits } from '../gateway/policy.ts'
import { decodedPath, looseReading } from '../gateway/router.ts'
import { pathOf } from '../http/address.ts'
import { byKind, callback, check, listOf, oneOrMore } from '../support/schema.ts'
import type { Policy } from './kit/define.ts'
import { headOf } from './kit/messages.ts'

type Condition = (c: Context) => boolean

const partsOf = <Part>(name: string, given: Part[]) =>
  check(v.pipe(listOf(callback<Part>()), v.nonEmpty('has no policies')), given, { root: name })

/**
 * Lets a request through if one of these does. If none does, the answer is the last one's.
 *
 * @example
 * some(ipRestriction({ allow: ['10.0.0.0/8'] }), basicAuth({ users }))
 */
export function some(...policies: (Policy | Condition)[]): Policy {
  return withTraits(honoSome(...partsOf('some', policies)), { name: 'some', parts: policies })
}

/** Several policies as one. */
export function every(...policies: (Policy | Condition)[]): Policy {
  return withTraits(honoEvery(...partsOf('every', policies)), { name: 'every', parts: policies })
}

export const exemptionSchema = oneOrMore(byKind(routePath, { function: callback<Condition>() }))

/**
 * Runs the policies on all requests but these. A path is exempt only if it is so however an origin may read it, which
 * `/public/..%2Fadmin` is not.
 *
 * @example
 * except(['/health', '/public/*'], jwt({ secret }))
 */
export function except(exempt: string | Condition | readonly (string | Condition)[], ...policies: Policy[]): Policy {
  const given = check(exemptionSchema, exempt, { root: 'except' })
  const conditions = given.filter((each) => typeof each === 'function')
  const router = newRouter<true>()
  for (const pattern of given) if (typeof pattern === 'string') router.add('ALL', pattern, true)
  const guarded = honoEvery(...partsOf('except', policies))
  const run: Policy = async (c, next) => {
    const path = pathOf(headOf(c).target)
    const isListed = router.match('ALL', decodedPath(path))[0].length > 0 && !looseReading(path).climbs
    // Only `true` will do: the promise of an async condition would exempt everything.
    return isListed || conditions.some((holds) => holds(c) === true) ? next() : guarded(c, next)
  }
  return withTraits(run, { name: 'except', parts: policies })
}
