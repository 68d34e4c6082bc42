/** The options of a connection, as users write them. */
import type { Table } from "../../data/table.js"
import type { ConnectOptions, ReconnectOptions } from "../../reconnect/options.js"
import type { Binding, ExchangeDeclaration, QueueDeclaration } from "../state/topologyRecord.js"

/** What recovery brings back. A filter that is left out takes everything. */
export interface Filters {
  readonly exchanges?: ((exchange: ExchangeDeclaration) => boolean) | undefined
  /** A server-named queue has the name that it was last given. */
  readonly queues?: ((queue: QueueDeclaration) => boolean) | undefined
  readonly bindings?: ((binding: Binding) => boolean) | undefined
  /** A consumer that is filtered out fails with `ConsumerCancelled`. */
  readonly consumers?: ((consumer: { readonly queue: string; readonly consumerTag: string }) => boolean) | undefined
}

/** How a lost connection is brought back. */
export interface RecoveryOptions extends ReconnectOptions {
  /** With `false`, nothing is declared again. Consumers still resume. Default `true`. */
  readonly topology?: boolean | Filters | undefined
}

/** Where and how to connect. An option wins over the same setting in a URL. */
export interface ConnectionOptions extends ConnectOptions {
  /**
   * With `"separate"`, publishers get a second socket at first need, so that an alarm, during which the broker stops
   * reading from publishers, holds up no ack or declaration. With `"shared"` they use the first. Default `"separate"`.
   */
  readonly publishSocket?: "separate" | "shared" | undefined
  /** Added to the properties that the client announces. */
  readonly clientProperties?: Table | undefined
  /** The largest frame, in bytes. The broker's value applies if it is lower. Default 131,072. */
  readonly frameMax?: number | undefined
  /** The most channels at a time. The broker's value applies if it is lower. Default 65,535. */
  readonly channelMax?: number | undefined
  /** The largest body to send or to take into memory, in bytes. Default 512 MiB, which no RabbitMQ exceeds. */
  readonly maxMessageSize?: number | undefined
  /** With `false`, a lost connection stays closed. */
  readonly recovery?: boolean | RecoveryOptions | undefined
}
