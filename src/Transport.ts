/**
 * Other ways to reach the broker than the built-in TCP and TLS: a WebSocket, a tunnel, a Unix socket.
 *
 * @module
 */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Socket } from "#effect/platform"
import { DialKey, type Endpoint, type Transport } from "./internal/transport/pipe.js"
import { dialSocket } from "./internal/transport/socketPipe.js"

export type { Endpoint, Transport } from "./internal/transport/pipe.js"

/**
 * Speaks AMQP over a `Socket`, which for Effect 3 is in `@effect/platform`. `open` runs for each connection attempt, with the endpoint from
 * the URL, and its scope closes when that connection ends. Any failure becomes a `ConnectionFailed`.
 *
 * Encryption is up to the socket: look at `endpoint.tls`. Every byte is copied once each way, so the built-in
 * transport is faster.
 *
 * @example
 * ```ts
 * const transport = Transport.fromSocket(({ host, port, tls }) =>
 *   Socket.makeWebSocket(`${tls ? "wss" : "ws"}://${host}:${port}/amqp`).pipe(
 *     Effect.provide(NodeSocket.layerWebSocketConstructor)
 *   )
 * )
 * ```
 */
export const fromSocket = <E>(open: (endpoint: Endpoint) => Effect.Effect<Socket, E, Scope.Scope>): Transport => ({
  [DialKey]: dialSocket(open)
})
