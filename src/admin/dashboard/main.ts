// The dashboard's entry point: signing in and out. This folder runs in the browser, and imports only types from others.

import { type Answer, type Client, clientWith, refusesToken } from './client.ts'
import { byId, onSubmit } from './dom.ts'
import { startOverview } from './overview.ts'
import { forgetToken, keepToken, keptToken, takeTokenFromLink } from './token.ts'

const NO_LONGER = 'The gateway no longer accepts the token. It may have been changed, or the demo started again.'

let session = new AbortController()

/** Whatever the last view showed leaves the page with it. */
function show(view: 'sign-in-view' | 'overview-view'): AbortSignal {
  session.abort()
  session = new AbortController()
  byId('view').replaceChildren(byId<HTMLTemplateElement>(view).content.cloneNode(true))
  return session.signal
}

/** Every admin API with a token has this route, whatever else is turned off. */
async function tryToken(token: string): Promise<Answer<unknown>> {
  if (/^[!-~]+$/.test(token)) return clientWith(token)('values')
  return { kind: 'refused', status: 401, code: 'admin-token', detail: '' }
}

function objectionIn(answer: Answer<unknown>): string | undefined {
  if (answer.kind !== 'refused') return undefined
  if (answer.status === 401) return 'That is not the admin token of this gateway.'
  if (answer.status === 403) return 'That is the lock token. The dashboard needs the admin token.'
  if (answer.status === 404) return 'This gateway has no admin token. Start it with FORESHORE_ADMIN_TOKEN set.'
  return undefined
}

function signOut(message = ''): void {
  forgetToken()
  const left = show('sign-in-view')
  const [field, notice] = [byId<HTMLInputElement>('token'), byId('sign-in-notice')]
  notice.textContent = message
  field.focus()
  onSubmit(byId('sign-in'), async () => {
    const token = field.value.trim()
    notice.textContent = ''
    const answer = await tryToken(token)
    if (left.aborted) return
    const objection = answer.kind === 'unreachable' ? answer.detail : objectionIn(answer)
    if (objection === undefined) {
      signIn(token)
      return byId('main').focus({ preventScroll: true })
    }
    notice.textContent = objection
    field.select()
  })
}

function signIn(token: string): void {
  keepToken(token)
  const left = show('overview-view')
  const call = clientWith(token)
  const client: Client = async <Data>(...args: Parameters<Client>) => {
    const answer = await call<Data>(...args)
    if (!left.aborted && refusesToken(answer)) signOut(NO_LONGER)
    return answer
  }
  byId('sign-out').addEventListener('click', () => signOut())
  startOverview(client, left)
}

/** A gateway that cannot be reached says nothing against the token, so the overview opens and waits for it. */
async function resume(token: string | undefined, ifRefused: string): Promise<void> {
  if (token === undefined) return signOut()
  const answer = await tryToken(token)
  const objection = objectionIn(answer)
  if (objection === undefined) signIn(token)
  else signOut(answer.kind === 'refused' && answer.status === 401 ? ifRefused : objection)
}

function followLink(): boolean {
  const token = takeTokenFromLink()
  if (token === undefined) return false
  void resume(
    token,
    'The gateway does not accept the token in this link. The demo prints a new one each time it starts.',
  )
  return true
}

addEventListener('hashchange', followLink)
if (!followLink()) void resume(keptToken(), NO_LONGER)
