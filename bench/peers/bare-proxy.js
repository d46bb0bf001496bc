// The least that a proxy on undici can do. Arguments: port, the origin's URL.

import { createServer } from 'node:http'
import { Pool } from 'undici'

const [port, origin] = process.argv.slice(2)
const pool = new Pool(origin)

createServer((request, response) => {
  pool.dispatch(
    { method: request.method, path: request.url, headers: request.rawHeaders },
    {
      onConnect() {},
      onHeaders(status, fields, resume) {
        response
          .writeHead(
            status,
            fields.map((bytes) => bytes.toString('latin1')),
          )
          .on('drain', resume)
      },
      onData: (chunk) => response.write(chunk),
      onComplete: () => response.end(),
      onError: () => response.destroy(),
    },
  )
}).listen(port, '127.0.0.1')
