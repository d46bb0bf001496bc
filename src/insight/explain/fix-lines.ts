// Where in the user's config a fix goes.

import type { CacheRules } from '../../cache/options.ts'
import type { RouteSettings } from '../../gateway/options.ts'
import { pathOf } from '../../http/address.ts'
import { factsOf, sectionOf } from '../advice/routes.ts'
import { ADD_TO_ROUTE, configFix, type Fix, routeLines } from '../fix.ts'
import type { Inquiry } from './explain.ts'

const CATCH_ALL = '/*'

export function withConfig(fix: Fix & { readonly cache: CacheRules }, route: RouteSettings, inquiry: Inquiry): Fix {
  const { address, basePath, origin: upstream } = inquiry
  const facts = factsOf('', route, basePath)
  if (!upstream) {
    return configFix({ ...facts.place, upstream, remark: ADD_TO_ROUTE }, fix)
  }
  // With no config, the one route is the whole site, which is too far for one page's fix to reach.
  const path = sectionOf(facts, pathOf(address.target))
  const own = configFix({ path, upstream }, fix)
  return path === CATCH_ALL
    ? own
    : { ...own, config: `${own.config}\n${routeLines({ path: CATCH_ALL, upstream }, {})}` }
}
