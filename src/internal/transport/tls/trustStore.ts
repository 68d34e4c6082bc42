/** The authorities that the system trusts. Left to itself, Node knows only those it was built with. */
import { readFileSync } from "node:fs"
import * as Tls from "node:tls"
import { splitBundle } from "./pem.js"

/** Debian and Alpine, Red Hat (new and old), SUSE, macOS and OpenBSD, FreeBSD. */
const BUNDLES = [
  "/etc/ssl/certs/ca-certificates.crt",
  "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
  "/etc/pki/tls/certs/ca-bundle.crt",
  "/etc/ssl/ca-bundle.pem",
  "/etc/ssl/cert.pem",
  "/usr/local/etc/ssl/cert.pem"
]

const firstBundle = (paths: ReadonlyArray<string | undefined>): ReadonlyArray<string> => {
  for (const path of paths) {
    try {
      if (path) return splitBundle(readFileSync(path))
    } catch {
      // Each system has only some of these.
    }
  }
  return []
}

const collect = (): ReadonlyArray<string> => {
  // Node has this from 22.15 on.
  const { getCACertificates } = Tls as { readonly getCACertificates?: (type: string) => ReadonlyArray<string> }
  const known =
    getCACertificates === undefined
      ? [
          ...Tls.rootCertificates,
          ...firstBundle([process.env.NODE_EXTRA_CA_CERTS]),
          ...firstBundle([process.env.SSL_CERT_FILE, ...BUNDLES])
        ]
      : [
          ...getCACertificates("default"),
          ...getCACertificates("system"),
          // Node heeds this variable only on some systems, and only as it was when the store was first read.
          ...firstBundle([process.env.SSL_CERT_FILE])
        ]
  // Most are listed twice, and parsing them is what takes the time.
  return [...new Map(known.map((pem) => [pem.replace(/\s/g, ""), pem])).values()]
}

let authorities: ReadonlyArray<string> | undefined

/** Read once in the life of the process. */
export const systemAuthorities = (): ReadonlyArray<string> => (authorities ??= collect())
