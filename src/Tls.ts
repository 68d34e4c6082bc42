/**
 * Settings for `amqps://` connections: whom to trust, and the client's own certificate.
 *
 * @module
 */
import * as internal from "./internal/transport/tls/options.js"

export type {
  TlsFile as File,
  Material,
  TlsOptions as Options,
  TlsVersion as Version
} from "./internal/transport/tls/options.js"

/**
 * A certificate or a key in a file. The file is read again for each connection attempt, so a rotated certificate
 * takes effect on the next reconnect. It is read through the `FileSystem` service if the connection's context has
 * one, and from the disk otherwise.
 *
 * @example
 * ```ts
 * const tls: Tls.Options = { ca: Tls.file("ca.pem"), cert: Tls.file("client.pem"), key: Tls.file("client.key") }
 * ```
 */
export const file = (path: string | URL): internal.TlsFile => internal.file(path)
