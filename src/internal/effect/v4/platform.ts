/**
 * Files, stores, sockets and HTTP. Effect marks these modules as unstable, so their code loads only when it is needed,
 * and a change to one cannot break a program that uses none.
 */
import * as Context from "effect4/Context"
import * as Effect from "effect4/Effect"
import type { FileSystem } from "effect4/FileSystem"
import type { HttpClient } from "effect4/http/HttpClient"
import type * as Option from "effect4/Option"
import type { KeyValueStore } from "effect4/persistence/KeyValueStore"
import * as Predicate from "effect4/Predicate"
import type * as Scope from "effect4/Scope"
import type { Socket } from "effect4/socket/Socket"
import * as Stream from "effect4/Stream"
import type { SendHttp, SocketReader, Underlying } from "../platformTypes.js"

export type { HttpClient, KeyValueStore, Socket }

export const findFileSystem: Effect.Effect<Option.Option<FileSystem>> = Effect.serviceOption(
  Context.Service<FileSystem>("effect/FileSystem")
)

export const readStored = (store: KeyValueStore, key: string): Effect.Effect<string | undefined, Error> =>
  store.get(key)

/** A `Socket` of Effect 4 does not show what lies under it. It pauses when nothing pulls from it. */
export const findUnderlying: Effect.Effect<Underlying | undefined> = Effect.succeed(undefined)

export const socketWriter = (
  socket: Socket
): Effect.Effect<(bytes: Uint8Array) => Effect.Effect<void, unknown>, never, Scope.Scope> =>
  Effect.map(socket.writer, (writer) => (bytes) => writer.write(bytes))

const NORMAL_CLOSURE = 1000

/** Succeeds when the peer closes cleanly, which the socket itself reports as an error. */
export const readSocket = (socket: Socket, reader: SocketReader): Effect.Effect<void, unknown, Scope.Scope> =>
  Effect.gen(function* () {
    const { pull } = yield* socket.reader
    yield* reader.onOpen
    while (true) {
      yield* reader.whenReading
      for (const chunk of yield* pull) {
        yield* reader.onChunk(typeof chunk === "string" ? Buffer.from(chunk) : chunk) ?? Effect.void
      }
    }
  }).pipe(
    Effect.catchIf(
      (error) => isSocketClose(error) && error.reason.code === NORMAL_CLOSURE,
      () => Effect.void
    )
  )

export const isSocketClose = (error: unknown): error is { readonly reason: { readonly code: number } } =>
  Predicate.hasProperty(error, "reason") && Predicate.isTagged(error.reason, "SocketCloseError")

export const httpSender: Effect.Effect<SendHttp, never, HttpClient> = Effect.gen(function* () {
  const Client = yield* Effect.promise(() => import("effect4/http/HttpClient"))
  const Request = yield* Effect.promise(() => import("effect4/http/HttpClientRequest"))
  const client = Client.withScope(yield* Client.HttpClient)
  return ({ form, headers, url }, onChunk) =>
    client
      .execute(
        Request.acceptJson(form ? Request.bodyUrlParams(Request.post(url, { headers }), form) : Request.get(url))
      )
      .pipe(
        // The user's client may turn a status into an error, but the body has the reason.
        Effect.catch((error) =>
          error.reason?._tag === "StatusCodeError" ? Effect.succeed(error.reason.response) : Effect.fail(error)
        ),
        Effect.flatMap((response) =>
          Stream.runForEachWhile(response.stream, (chunk) => Effect.sync(() => onChunk(chunk))).pipe(
            Effect.catch((error) => (error.reason._tag === "EmptyBodyError" ? Effect.void : Effect.fail(error))),
            Effect.as({ status: response.status, headers: response.headers })
          )
        ),
        Effect.scoped
      )
})
