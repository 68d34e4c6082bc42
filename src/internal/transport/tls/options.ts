/** The TLS options, as users give them. */
import { fileURLToPath } from "node:url"
import type * as Redacted from "effect/Redacted"

/** A file that is read for each connection attempt. `Tls.file` makes one. */
export interface TlsFile {
  readonly _tag: "TlsFile"
  readonly path: string
}

export const file = (path: string | URL): TlsFile => ({
  _tag: "TlsFile",
  path: path instanceof URL ? fileURLToPath(path) : path
})

/** Certificates or a key: the content itself, as PEM, DER or the base64 of either, or a `Tls.file` that holds it. */
export type Material = string | Uint8Array | Redacted.Redacted<string | Uint8Array> | TlsFile

/** The versions of TLS that this client speaks. */
export type TlsVersion = "TLSv1.2" | "TLSv1.3"

/** Settings for an `amqps://` connection. With none, the broker is verified against the system's trust store. */
export interface TlsOptions {
  /** The authorities to trust, in place of the system's. */
  readonly ca?: Material | ReadonlyArray<Material> | undefined
  /** The client's certificate, followed by any intermediate ones. */
  readonly cert?: Material | undefined
  /** The private key of `cert`. Not needed if `cert` holds the key too. */
  readonly key?: Material | undefined
  /** Decrypts `key` or `pkcs12`. */
  readonly passphrase?: string | Redacted.Redacted<string> | undefined
  /**
   * The client's certificate and key as one PKCS#12 archive (`.p12`, `.pfx`), in place of `cert` and `key`.
   * Authorities in it are sent as the client's chain, and are not trusted: give those to trust as `ca`.
   */
  readonly pkcs12?: Material | undefined
  /** Default: `"TLSv1.2"`. */
  readonly minVersion?: TlsVersion | undefined
  /** Default: `"TLSv1.3"`. */
  readonly maxVersion?: TlsVersion | undefined
  /**
   * The name that the broker's certificate must have, also sent by SNI unless it is an IP address. Default: the host.
   * With `""`, nothing is sent and the certificate must still match the host.
   */
  readonly serverName?: string | undefined
  /** Accepts any certificate, so that anyone on the network can pose as the broker. Logs a warning. Prefer `ca`. */
  readonly dangerouslySkipVerification?: boolean | undefined
}

const defined = (options: TlsOptions | undefined): TlsOptions =>
  Object.fromEntries(Object.entries(options ?? {}).filter(([, value]) => value !== undefined))

/** The defined entries of `b` win. */
export const mergeTls = (a: TlsOptions | undefined, b: TlsOptions | undefined): TlsOptions | undefined =>
  a === undefined && b === undefined ? undefined : { ...defined(a), ...defined(b) }
