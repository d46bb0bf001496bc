import { randomBytes } from 'node:crypto'
import { mkdirSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { buildSync } from 'esbuild'
import { BUN } from '../test/support/runtimes.js'

const peer = (name) => fileURLToPath(new URL(`peers/${name}.js`, import.meta.url))

function nginx(rig, name, core, httpFor) {
  const prefix = join(rig.directory, name)
  mkdirSync(prefix)
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${kind};`)
  return rig.start(core, (port) => {
    const http = `access_log off; keepalive_requests 100000000; open_file_cache max=100; ${temporary.join(' ')} ${httpFor(port)}`
    writeFileSync(
      join(prefix, 'nginx.conf'),
      `daemon off; pid pid; events { worker_connections 4096; } http { ${http} }`,
    )
    return ['nginx', '-p', prefix, '-e', 'stderr', '-c', 'nginx.conf']
  })
}

/** nginx with static files, so that the origin takes as little as it can of the load's core. */
export async function startOrigin(rig) {
  const root = join(rig.directory, 'files')
  mkdirSync(root)
  for (const [name, size] of [
    ['1k', 1024],
    ['100k', 102_400],
    ['1g', 0],
  ])
    writeFileSync(join(root, name), randomBytes(size))
  truncateSync(join(root, '1g'), 2 ** 30)
  const url = await nginx(
    rig,
    'origin',
    rig.loadCore,
    (port) => `server {
    listen 127.0.0.1:${port};
    root ${root};
    add_header Cache-Control "max-age=3600";
    add_header Cache-Tag files;
    location = /pass { add_header Cache-Control "no-store"; alias ${root}/1k; }
    location = /1g-unsized { ssi on; ssi_types *; alias ${root}/1g; }
    location = /status { stub_status; }
  }`,
  )
  const requestCount = async () =>
    Number((await (await fetch(`${url}/status`)).text()).split('\n')[2].trim().split(' ')[2])
  return { url, requestCount }
}

export function startStoma(rig, ...args) {
  const outfile = join(rig.directory, 'stoma.mjs')
  // Its package.json points at source files that it does not ship.
  const build = fileURLToPath(new URL('node_modules/@homegrower-club/stoma/dist/index.js', import.meta.url))
  const alias = { '@homegrower-club/stoma': build }
  buildSync({ entryPoints: [peer('stoma')], outfile, bundle: true, platform: 'node', format: 'esm', alias })
  return rig.start(rig.serverCore, (port) => [process.execPath, outfile, port, ...args])
}

/** Each gives its URL. */
export async function startServers(rig, origin) {
  const { serverCore: core, directory } = rig
  const { host, port: originPort } = new URL(origin.url)
  const node = (...args) => rig.start(core, (port) => [process.execPath, args[0], port, ...args.slice(1)])
  const foreshore = await rig.startForeshore(origin.url)

  return {
    'Foreshore on Node': foreshore.url,
    'Foreshore on Bun': (await rig.serveOn(BUN, '--origin', origin.url)).url,
    'bare Bun.serve': await rig.start(core, (port) => [
      ...BUN.command,
      peer('bare-bun'),
      port,
      foreshore.url,
      '/1k',
      '/100k',
    ]),
    'bare node:http': await node(peer('bare-server'), foreshore.url, '/1k', '/100k'),
    'bare undici proxy': await node(peer('bare-proxy'), origin.url),
    Stoma: await startStoma(rig, origin.url),
    nginx: await nginx(
      rig,
      'cache',
      core,
      (port) => `
      sendfile on;
      proxy_cache_path entries keys_zone=entries:8m;
      upstream origin { server ${host}; keepalive 128; keepalive_requests 100000000; }
      server {
        listen 127.0.0.1:${port};
        location / { proxy_pass http://origin; proxy_cache entries; proxy_http_version 1.1; proxy_set_header Connection ""; }
      }`,
    ),
    Varnish: await rig.start(core, (port) => {
      const places = [
        '-a',
        `127.0.0.1:${port}`,
        '-b',
        `127.0.0.1:${originPort}`,
        '-T',
        '127.0.0.1:0',
        '-n',
        join(directory, 'varnish'),
      ]
      return ['varnishd', '-F', ...places, '-s', 'malloc,256m']
    }),
  }
}
