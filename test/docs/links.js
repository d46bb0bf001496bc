import { existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { faultsIn, ROOT } from './pages.js'

export function linkFaults(links, pages) {
  const relative = links.filter(({ text }) => !/^(https?|mailto):/.test(text))
  return faultsIn(relative, ({ text, page }) => {
    const [path, anchor] = text.split('#')
    const target = path ? join(dirname(page), path) : page
    if (path && !existsSync(join(ROOT, target))) throw new Error(`there is no ${target}`)
    if (anchor !== undefined && !pages.find((each) => each.page === target)?.anchors.includes(anchor))
      throw new Error(`${target} has no heading for #${anchor}`)
  })
}
