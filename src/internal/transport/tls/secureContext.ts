/** From the TLS options to what `tls.connect` takes, for one connection attempt. */
import { createHash, X509Certificate } from "node:crypto"
import { readFile } from "node:fs/promises"
import { isIP } from "node:net"
import * as Tls from "node:tls"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import { findFileSystem } from "#effect/platform"
import { InvalidInput } from "../../../AmqpError.js"
import { reveal, rootOf, textAt } from "../../errors/secrets.js"
import { checkChoice, refuse, validate } from "../../errors/validate.js"
import { describeEndpoint, type Endpoint } from "../pipe.js"
import type { Material, TlsFile, TlsOptions, TlsVersion } from "./options.js"
import { holdsKey, readCertificates, readKey } from "./pem.js"
import { type Identity, readPkcs12 } from "./pkcs12.js"
import { systemAuthorities } from "./trustStore.js"

interface Content {
  readonly field: string
  readonly bytes: Buffer
}

interface Loaded {
  readonly ca: ReadonlyArray<Content> | undefined
  readonly cert: Content | undefined
  readonly key: Content | undefined
  readonly pkcs12: Content | undefined
  readonly passphrase: string | undefined
  readonly minVersion: TlsVersion
  readonly maxVersion: TlsVersion
}

const VERSIONS: ReadonlyArray<TlsVersion> = ["TLSv1.2", "TLSv1.3"]

const unreadable = (field: string, path: string, error: unknown): InvalidInput => {
  // What was given as a path may be the key itself.
  const isPath = path.length < 200 && !/-----|\n/.test(path)
  const why = rootOf(error).code ?? textAt(error, "reason") ?? "unknown error"
  const problem = isPath
    ? `names the file "${path}", which cannot be read (${why})`
    : `names a file that cannot be read (${why}). Tls.file takes a path; give content without it`
  return new InvalidInput({ field, problem })
}

const readPath = (path: string): Effect.Effect<Uint8Array, unknown> =>
  Effect.flatMap(findFileSystem, (service): Effect.Effect<Uint8Array, unknown> =>
    Option.isSome(service) ? service.value.readFile(path) : Effect.tryPromise((signal) => readFile(path, { signal }))
  )

const isFile = (material: unknown): material is TlsFile =>
  Predicate.isTagged(material, "TlsFile") && textAt(material, "path") !== undefined

const load = (field: string, material: Material): Effect.Effect<Content, InvalidInput> => {
  if (isFile(material)) {
    return Effect.mapBoth(readPath(material.path), {
      onFailure: (error) => unreadable(field, material.path, error),
      onSuccess: (bytes) => ({ field, bytes: Buffer.from(bytes) })
    })
  }
  return validate(() => {
    const content = reveal<string | Uint8Array>(material)
    return typeof content === "string" || content instanceof Uint8Array
      ? { field, bytes: Buffer.from(content) }
      : refuse(field, "must be text, bytes, a Redacted of either, or Tls.file(path)")
  })
}

const loadIfGiven = (
  field: string,
  material: Material | undefined
): Effect.Effect<Content | undefined, InvalidInput> =>
  material === undefined ? Effect.succeed(undefined) : load(field, material)

const isList = (ca: TlsOptions["ca"]): ca is ReadonlyArray<Material> => Array.isArray(ca)

const loadAuthorities = (ca: TlsOptions["ca"]): Effect.Effect<Loaded["ca"], InvalidInput> =>
  isList(ca)
    ? Effect.forEach(ca, (each, index) => load(`tls.ca[${index}]`, each))
    : Effect.map(loadIfGiven("tls.ca", ca), (one) => one && [one])

const checkSettings = (options: TlsOptions): Pick<Loaded, "passphrase" | "minVersion" | "maxVersion"> => {
  const minVersion = checkChoice("tls.minVersion", options.minVersion ?? "TLSv1.2", VERSIONS)
  const maxVersion = checkChoice("tls.maxVersion", options.maxVersion ?? "TLSv1.3", VERSIONS)
  const passphrase = reveal<string | undefined>(options.passphrase)
  if (minVersion > maxVersion) refuse("tls.minVersion", "must not be above tls.maxVersion")
  if (typeof (passphrase ?? "") !== "string") refuse("tls.passphrase", "must be a string, or a Redacted of one")
  if (typeof (options.serverName ?? "") !== "string") refuse("tls.serverName", "must be a string")
  // The text "false", from an environment variable, must not turn verification off.
  checkChoice("tls.dangerouslySkipVerification", options.dangerouslySkipVerification ?? false, [true, false])
  if (isList(options.ca) && options.ca.length === 0) {
    refuse("tls.ca", "must not be empty. Leave it out to use the system's trust store")
  }
  if (options.pkcs12 !== undefined && (options.cert ?? options.key) !== undefined) {
    refuse("tls.pkcs12", "takes the place of tls.cert and tls.key. Give one or the other")
  }
  if (options.key !== undefined && options.cert === undefined) refuse("tls.cert", "is needed with tls.key")
  return { minVersion, maxVersion, passphrase }
}

const readIdentity = ({ cert, key, passphrase, pkcs12 }: Loaded): Identity | undefined => {
  if (pkcs12 !== undefined) return readPkcs12(pkcs12.bytes, passphrase)
  if (cert === undefined) return undefined
  const certificates = readCertificates(cert.field, cert.bytes)
  const holder = key ?? (holdsKey(cert.bytes) ? cert : refuse("tls.key", "is needed with tls.cert"))
  return { certificates, privateKey: readKey(holder.field, holder.bytes, passphrase) }
}

const identityOptions = ({ certificates, privateKey }: Identity): Tls.SecureContextOptions => {
  // OpenSSL wants the client's own certificate first.
  const own =
    certificates.find((pem) => new X509Certificate(pem).checkPrivateKey(privateKey)) ??
    refuse("tls.key", "does not belong to the certificate in tls.cert")
  return {
    cert: [own, ...certificates.filter((pem) => pem !== own)].join(""),
    key: privateKey.export({ type: "pkcs8", format: "pem" })
  }
}

const build = (loaded: Loaded): Tls.SecureContext => {
  const { maxVersion, minVersion, pkcs12 } = loaded
  const identity = readIdentity(loaded)
  const own = identity && identityOptions(identity)
  const ca = loaded.ca?.flatMap(({ bytes, field }) => readCertificates(field, bytes)) ?? [...systemAuthorities()]
  try {
    return Tls.createSecureContext({ ...own, ca, minVersion, maxVersion })
  } catch (error) {
    return refuse(pkcs12?.field ?? "tls.cert", `cannot be used: ${rootOf(error).message}`)
  }
}

const MAX_CONTEXTS = 8

/** By a digest of what they were built from. One that holds the system's authorities blocks for tens of ms to build. */
const contexts = new Map<string, Tls.SecureContext>()

const contextFor = (loaded: Loaded): Tls.SecureContext => {
  const hash = createHash("sha256").update(JSON.stringify([loaded.minVersion, loaded.maxVersion, loaded.passphrase]))
  for (const content of [...(loaded.ca ?? []), loaded.cert, loaded.key, loaded.pkcs12]) {
    if (content !== undefined) hash.update(`${content.field} ${content.bytes.length} `).update(content.bytes)
  }
  const digest = hash.digest("hex")
  const context = contexts.get(digest) ?? build(loaded)
  contexts.delete(digest)
  contexts.set(digest, context)
  if (contexts.size > MAX_CONTEXTS) contexts.delete(contexts.keys().next().value!)
  return context
}

export const secureOptions = (
  endpoint: Endpoint,
  options: TlsOptions
): Effect.Effect<Tls.ConnectionOptions, InvalidInput> =>
  Effect.gen(function* () {
    const loaded: Loaded = {
      ...(yield* validate(() => checkSettings(options))),
      ca: yield* loadAuthorities(options.ca),
      cert: yield* loadIfGiven("tls.cert", options.cert),
      key: yield* loadIfGiven("tls.key", options.key),
      pkcs12: yield* loadIfGiven("tls.pkcs12", options.pkcs12)
    }
    const secureContext = yield* validate(() => contextFor(loaded))
    if (options.dangerouslySkipVerification) {
      yield* Effect.logWarning(
        `The certificate of ${describeEndpoint(endpoint)} is not verified, so anyone on the network can pose as the ` +
          "broker. Give tls.ca in place of dangerouslySkipVerification or verify=verify_none."
      )
    }
    // SNI allows neither an address nor a final dot.
    const name = (options.serverName || endpoint.host).replace(/\.$/, "")
    return {
      secureContext,
      ...(options.serverName === "" || isIP(name) !== 0 ? {} : { servername: name }),
      checkServerIdentity: (_, certificate) => Tls.checkServerIdentity(name, certificate),
      // Always set, so that NODE_TLS_REJECT_UNAUTHORIZED has no say.
      rejectUnauthorized: !options.dangerouslySkipVerification
    }
  })
