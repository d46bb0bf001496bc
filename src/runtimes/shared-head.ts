import type { Reply, SharedHead } from '../http/message.ts'

/** The head that this reply shares with other hits, unless a policy has changed it. */
export function sharedHeadOf({ head, fields, status }: Reply): SharedHead | undefined {
  return head?.fields === fields && status === 200 ? head : undefined
}
