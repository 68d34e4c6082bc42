/** What a raw connection needs from a transport: bytes both ways. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { ConnectionFailed, InvalidInput } from "../../AmqpError.js"

/** Where a broker listens. */
export interface Endpoint {
  /** A name or an address. An IPv6 address has no brackets. */
  readonly host: string
  readonly port: number
  /** Whether the scheme is `amqps` or `rabbitmq-stream+tls`. */
  readonly tls: boolean
  /** Unset for AMQP 0-9-1. */
  readonly protocol?: "stream"
}

/** A protocol's two URL schemes, and their usual ports. */
export interface Schemes extends Pick<Endpoint, "protocol"> {
  readonly plain: string
  readonly tls: string
  readonly plainPort: number
  readonly tlsPort: number
}

export const AMQP: Schemes = { plain: "amqp", tls: "amqps", plainPort: 5672, tlsPort: 5671 }

export const STREAM: Schemes = {
  protocol: "stream",
  plain: "rabbitmq-stream",
  tls: "rabbitmq-stream+tls",
  plainPort: 5552,
  tlsPort: 5551
}

export const schemesOf = ({ protocol }: Endpoint): Schemes => (protocol === "stream" ? STREAM : AMQP)

export const describeEndpoint = (endpoint: Endpoint): string => {
  const { host, port, tls } = endpoint
  return `${schemesOf(endpoint)[tls ? "tls" : "plain"]}://${host.includes(":") ? `[${host}]` : host}:${port}`
}

/** A pipe never calls its listener from within one of its own methods, nor after `destroy`. */
export interface PipeListener {
  /** The listener keeps the chunk: nobody may change it afterwards. */
  onData(chunk: Uint8Array): void
  /** Called once, after the last chunk. No error means that the peer hung up. */
  onEnd(error: unknown): void
}

export interface Pipe {
  /**
   * Writes the chunks in order. `done` runs exactly once and never within this call, when nothing can read the chunks
   * any more, also if the pipe has ended or is destroyed. The next write comes only after that.
   */
  write(chunks: ReadonlyArray<Uint8Array>, done: (isWritten: boolean) => void): void
  pause(): void
  resume(): void
  /** Ends the pipe at once. A second call is harmless. */
  destroy(): void
}

/** Chooses among the addresses of a host name, and learns which one answered. A transport of the user's ignores it. */
export class AddressChoice {
  /** All that the name stands for, as of the latest lookup. */
  known: ReadonlyArray<string> = []
  /** The one that accepted the latest TCP connection. */
  connected: string | undefined = undefined

  constructor(readonly allows: (address: string) => boolean) {}
}

/** Opens a pipe, which the scope destroys. It has no deadline of its own, and interrupting it leaves nothing behind. */
export type Dial = (
  endpoint: Endpoint,
  listener: PipeListener,
  addresses?: AddressChoice
) => Effect.Effect<Pipe, ConnectionFailed | InvalidInput, Scope.Scope>

export const DialKey: unique symbol = Symbol.for("effect-rabbitmq/Transport")

/** A way to reach the broker, in place of the built-in TCP and TLS. */
export interface Transport {
  readonly [DialKey]: Dial
}
