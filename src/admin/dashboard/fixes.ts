import type { Fix } from '../../insight/fix.ts'
import { byId, type Content, html, onClick } from './dom.ts'

export function fixList(fixes: readonly Fix[]): Content {
  const items = fixes.map(({ summary, header, config, risk }, index) =>
    html(
      'li',
      {},
      html('p', {}, html('strong', {}, index === 0 ? 'Fix: ' : 'Or: '), summary),
      header && snippet('Header', header),
      config && snippet('Config', config),
      risk && html('p', { class: 'risk' }, html('strong', {}, 'Risk: '), risk),
    ),
  )
  return items.length > 0 && html('ol', { class: 'fixes', 'aria-label': 'Fixes, the safest first' }, items)
}

function snippet(kind: string, text: string): HTMLElement {
  const copy = { type: 'button', 'data-copy': text, 'aria-label': `Copy the ${kind.toLowerCase()}` }
  return html('div', { class: 'snippet' }, html('pre', { tabindex: 0 }, text), html('button', copy, 'Copy'))
}

export function startCopying(): void {
  const toast = byId('toast')
  let timer: ReturnType<typeof setTimeout> | undefined
  onClick(byId('main'), 'data-copy', async (text, button) => {
    try {
      await navigator.clipboard.writeText(text)
      toast.textContent = 'Copied'
    } catch {
      // A page that a proxy serves over plain HTTP has no clipboard.
      getSelection()?.selectAllChildren(button.previousElementSibling as Element)
      toast.textContent = 'Selected, for you to copy'
    }
    clearTimeout(timer)
    timer = setTimeout(() => toast.replaceChildren(), 2500)
  })
}
