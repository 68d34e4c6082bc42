/** What a connection needs from a source of credentials. */
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Stream from "effect/Stream"
import type { CredentialsFailed } from "../../AmqpError.js"

export interface Login {
  /** If absent, the connection's own user name applies. */
  readonly username: string | undefined
  readonly secret: Redacted.Redacted<string>
}

export interface Source {
  /** A login that is valid now. Each connection attempt runs this. */
  readonly current: Effect.Effect<Login, CredentialsFailed>
  /** The latest login, if there is one, and then each new one. A slow reader skips to the latest. */
  readonly renewals: Stream.Stream<Login>
  /** The broker refused this login, so `current` should fetch another. */
  readonly invalidate: (login: Login) => Effect.Effect<void>
}

export const SourceKey: unique symbol = Symbol.for("effect-rabbitmq/Credentials")

/** Supplies a connection's secret. Connections that share a provider share its renewals. */
export interface Provider {
  readonly [SourceKey]: Source
}
