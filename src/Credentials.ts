/**
 * Providers for a connection's `credentials` option: a fixed secret, or one from a vault or a rotating file.
 * For OAuth 2 tokens, see the `OAuth2` module.
 *
 * @module
 */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { CredentialsFailed, type InvalidInput } from "./AmqpError.js"
import { fixedSource } from "./internal/credentials/fixed.js"
import { type Provider, SourceKey } from "./internal/credentials/provider.js"
import { type Fetched, renewingSource } from "./internal/credentials/renewing.js"
import { conceal, reveal } from "./internal/errors/secrets.js"
import { checkMillis, refuse, validate } from "./internal/errors/validate.js"

export type { Provider } from "./internal/credentials/provider.js"

/** What to log in with. */
export interface Credentials {
  /** Default: the connection's own user name. */
  readonly username?: string | undefined
  /** The password or token. */
  readonly secret: string | Redacted.Redacted<string>
  /** How long the secret is valid, from when it was asked for. Without one, it is used for one attempt only. */
  readonly lifetime?: Duration.DurationInput | undefined
}

/** Settings of `fromEffect`. */
export interface Options {
  /** The deadline of one run of the effect. Default: 10 seconds. */
  readonly timeout?: Duration.DurationInput | undefined
}

/** A provider of a secret that never changes. */
export const fixed = ({ secret, username }: Omit<Credentials, "lifetime">): Provider => ({
  [SourceKey]: fixedSource({ username, secret: conceal(secret) })
})

const check = (credentials: Credentials): Fetched => {
  if (!Predicate.isRecord(credentials) || typeof reveal(credentials.secret) !== "string") {
    refuse("secret", "must be a string, or a Redacted of one")
  }
  const { lifetime, secret, username } = credentials
  if (typeof (username ?? "") !== "string") refuse("username", "must be a string")
  return {
    login: { username, secret: conceal(secret) },
    lifetimeMillis: lifetime === undefined ? undefined : checkMillis("lifetime", lifetime)
  }
}

/**
 * A provider that gets its secret from an effect. The effect first runs when a connection needs the secret, with the
 * services that are present here. Connections that ask at the same time share one run.
 *
 * - Without a `lifetime`, the effect runs again for each connection attempt.
 * - With one, the secret is kept, and renewed after two thirds of it. Live connections get the new secret. A failed
 *   renewal is logged and retried with backoff for as long as the scope is open. An expired secret is never used.
 *
 * A failure of the effect becomes a `CredentialsFailed` that quotes its message, so keep secrets out of that. The
 * error itself is dropped, unless it is a `CredentialsFailed`.
 *
 * @example
 * ```ts
 * const credentials = yield* Credentials.fromEffect(
 *   Effect.map(fs.readFileString("/run/secrets/token"), (text) => ({ secret: text.trim(), lifetime: "5 minutes" }))
 * )
 * ```
 */
export const fromEffect = <E, R>(
  effect: Effect.Effect<Credentials, E, R>,
  options?: Options
): Effect.Effect<Provider, InvalidInput, R | Scope.Scope> => {
  const fetch = Effect.flatMap(effect, (credentials) =>
    Effect.mapError(
      validate(() => check(credentials)),
      ({ message }) => new CredentialsFailed({ detail: `the provider's ${message}` })
    )
  )
  return Effect.map(renewingSource(fetch, options?.timeout), (source) => ({ [SourceKey]: source }))
}
