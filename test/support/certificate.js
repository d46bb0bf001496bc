import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { temporaryDirectory } from './directory.js'

/** The paths of a new key and a self-signed certificate for localhost. */
export function makeCertificate() {
  const directory = temporaryDirectory()
  const [key, cert] = ['key.pem', 'cert.pem'].map((name) => join(directory, name))
  const subject = ['-subj', '/CN=localhost', '-addext', 'subjectAltName=DNS:localhost']
  execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', key, '-out', cert, ...subject], {
    stdio: 'ignore',
  })
  return { key, cert }
}
