import { fieldsOf } from '../../cache/web.ts'
import { normaliseHost, normaliseTarget } from '../../http/address.ts'
import { getField, withoutFields } from '../../http/fields.ts'
import { asksForWebSocket, type HttpRequest } from '../../http/message.ts'
import type { Problem } from '../../http/problem.ts'
import {
  BAD_CODING,
  BAD_HOST,
  BAD_TARGET,
  invalid,
  MAX_FIELDS,
  NOT_A_PROXY,
  TOO_MANY_FIELDS,
  unknownExpectation,
} from '../refusals.ts'

export interface Head extends HttpRequest {
  /** Over HTTP/2 a body needs no field to announce it, so only reading tells. */
  readonly hasBody: boolean | 'perhaps'
  readonly wantsWebSocket: boolean
}

const URL_PARTS = /^(?:https?:\/\/([^/?]*))?(.*)$/is

/** The request in the engine's form, still without its body, or why it cannot be served. */
export function readHead(request: Request, scheme: HttpRequest['scheme']): Head | Problem {
  const { method } = request
  if (method === 'CONNECT') return NOT_A_PROXY
  const sent = fieldsOf(request.headers)
  if (sent.length > 2 * MAX_FIELDS) return TOO_MANY_FIELDS

  // Deno pastes Host into the URL unchecked, where a slash in it would become part of the path.
  if (normaliseHost(getField(sent, 'host') ?? 'localhost', scheme) === undefined) return BAD_HOST
  const [, authority = 'localhost', rest = ''] = URL_PARTS.exec(request.url) ?? []
  const host = normaliseHost(authority, scheme)
  if (host === undefined) return BAD_HOST
  const target = normaliseTarget(rest.startsWith('/') ? rest : `/${rest}`)
  if (target === undefined) return BAD_TARGET

  const [coding, length] = [getField(sent, 'transfer-encoding'), getField(sent, 'content-length')]
  if (coding !== undefined && coding.toLowerCase() !== 'chunked') return BAD_CODING
  const unmet = unknownExpectation(sent)
  if (unmet) return unmet
  const isAnnounced = coding !== undefined || Number(length ?? 0) > 0
  if (isAnnounced && !request.body) return invalid(`This runtime drops the body of a ${method}; send it without one.`)
  const hasBody = isAnnounced || (length === undefined && request.body !== null && 'perhaps')

  const wantsWebSocket = asksForWebSocket(method, getField(sent, 'upgrade'))
  // Messages are passed on, not bytes, so an extension that the origin agreed to would have nobody to carry it out.
  const fields = wantsWebSocket ? withoutFields(sent, 'sec-websocket-extensions') : sent
  return { scheme, host, target, method, fields, body: null, hasBody, wantsWebSocket }
}
