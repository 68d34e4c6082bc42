/** Servers on loopback and a recording listener, for tests of pipes. */
import { once } from "node:events"
import type * as Net from "node:net"
import { inspect } from "node:util"
import { Effect, Logger, type Scope } from "effect"
import { vi } from "vitest"
import type { Endpoint, Pipe, PipeListener } from "../../src/internal/transport/pipe.js"

export const eventually = (condition: () => boolean): Effect.Effect<void> =>
  Effect.asVoid(Effect.promise(() => vi.waitUntil(condition, { timeout: 20_000, interval: 2 })))

/** Everything that can be reached from a value, as text. */
export const dump = (value: unknown): string =>
  inspect(value, { depth: null, showHidden: true, customInspect: false, maxStringLength: null })

export const recordLogs = (lines: Array<string>): (<A, E, R>(self: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>) =>
  Effect.provide(
    Logger.replace(
      Logger.defaultLogger,
      Logger.make(({ logLevel, message }) => void lines.push(`${logLevel.label} ${String(message)}`))
    )
  )

export interface Listening {
  readonly endpoint: Endpoint
  readonly sockets: ReadonlyArray<Net.Socket>
}

export const listen = (server: Net.Server, tls = false): Effect.Effect<Listening, never, Scope.Scope> =>
  Effect.acquireRelease(
    Effect.promise(async () => {
      const sockets: Array<Net.Socket> = []
      server.on("connection", (socket) => sockets.push(socket.on("error", () => {})))
      server.on("secureConnection", (socket: Net.Socket) => socket.on("error", () => {}))
      await once(server.listen(0, "127.0.0.1"), "listening")
      return { endpoint: { host: "127.0.0.1", port: (server.address() as Net.AddressInfo).port, tls }, sockets }
    }),
    ({ sockets }) =>
      Effect.sync(() => {
        server.close()
        for (const socket of sockets) socket.destroy()
      })
  )

export class Recorder implements PipeListener {
  readonly chunks: Array<Uint8Array> = []
  readonly endings: Array<unknown> = []
  size = 0

  onData(chunk: Uint8Array): void {
    this.chunks.push(chunk)
    this.size += chunk.length
  }

  onEnd(error: unknown): void {
    this.endings.push(error)
  }

  get bytes(): Buffer {
    return Buffer.concat(this.chunks)
  }

  get ended(): Effect.Effect<unknown> {
    return Effect.map(
      eventually(() => this.endings.length > 0),
      () => this.endings[0]
    )
  }
}

export const write = (pipe: Pipe, ...chunks: ReadonlyArray<Uint8Array>): Effect.Effect<boolean> =>
  Effect.async((resume) => pipe.write(chunks, (isWritten) => resume(Effect.succeed(isWritten))))
