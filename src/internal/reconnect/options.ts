/** The options that the connections of all protocols have, as users write them. */
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Schedule from "effect/Schedule"
import type { ConnectError, ConnectionClosed } from "../../AmqpError.js"
import type { Provider } from "../credentials/provider.js"
import type { Transport } from "../transport/pipe.js"
import type { TlsOptions } from "../transport/tls/options.js"
import type { Mechanism } from "../transport/url.js"

type Url = string | URL | Redacted.Redacted<string | URL>

/** One URL, or several for failover: as a list, or in one text with commas between them. */
export type Urls = Url | ReadonlyArray<Url>

export interface ReconnectOptions {
  /**
   * When to try again, and when to give up. Its input is why the connection was lost, and then why each attempt
   * failed. Default `Recovery.backoff()`.
   */
  readonly schedule?: Schedule.Schedule<unknown, ConnectionClosed | ConnectError> | undefined
  /** How long a connection must last for the schedule to start afresh, unless it has had a confirm or made an ack. Default 5 seconds. */
  readonly stableAfter?: Duration.DurationInput | undefined
}

export interface ConnectOptions {
  /** An effect is run again for each attempt, as for service discovery. By default `localhost`. */
  readonly url?: Urls | Effect.Effect<Urls, unknown> | undefined
  /** Tries several URLs in a new random order each time, instead of in the given one. */
  readonly shuffle?: boolean | undefined
  /** In place of `url`. Default `localhost`. */
  readonly host?: string | undefined
  /** In place of `url`. Default 5672, or 5671 with TLS; for the stream protocol 5552 or 5551. */
  readonly port?: number | undefined
  /** Default `/`. */
  readonly vhost?: string | undefined
  /** Default `guest`. */
  readonly username?: string | undefined
  /** Default `guest`. */
  readonly password?: string | Redacted.Redacted<string> | undefined
  /** In place of `password`: a provider from `Credentials` or `OAuth2`. */
  readonly credentials?: Provider | undefined
  /**
   * The SASL mechanisms to use, in order of preference. By default PLAIN or AMQPLAIN; with a client certificate and no
   * user name or password, EXTERNAL comes first. With no user name or password, ANONYMOUS comes last.
   */
  readonly mechanism?: Mechanism | ReadonlyArray<Mechanism> | undefined
  /** Settings for a URL with TLS. With `host` in place of `url`, this turns TLS on. */
  readonly tls?: boolean | TlsOptions | undefined
  /** Replaces the built-in TCP and TLS. */
  readonly transport?: Transport | undefined
  /** The name that the broker's management tools show. */
  readonly name?: string | undefined
  /** In whole seconds. The broker's value applies if it is lower, and 0 turns heartbeats off. Default 60 seconds. */
  readonly heartbeat?: Duration.DurationInput | undefined
  /** The deadline for TCP, TLS and the protocol's handshake together, for each host. Default 10 seconds. */
  readonly connectTimeout?: Duration.DurationInput | undefined
  /** The deadline for a declaration or another request, including any wait for recovery. Default 30 seconds. */
  readonly requestTimeout?: Duration.DurationInput | undefined
  /** How long closing waits for outstanding confirms, and then for the broker's answer. Default 5 seconds. */
  readonly closeTimeout?: Duration.DurationInput | undefined
  /** Retries the first connect. Without it each host is tried once. */
  readonly connectSchedule?: Schedule.Schedule<unknown, ConnectError> | undefined
  readonly recovery?: boolean | ReconnectOptions | undefined
}
