/**
 * Files, stores, sockets and HTTP. `@effect/platform` is an optional peer, so its tags are made from their keys, and its
 * code loads only when it is needed. The build lets the declarations of this file compile without it.
 */
import type { FileSystem } from "@effect/platform/FileSystem"
import type { HttpClient } from "@effect/platform/HttpClient"
import type { KeyValueStore } from "@effect/platform/KeyValueStore"
import type { Socket } from "@effect/platform/Socket"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { SendHttp, SocketReader, Underlying } from "../platformTypes.js"

export type { HttpClient, KeyValueStore, Socket }

export const findFileSystem: Effect.Effect<Option.Option<FileSystem>> = Effect.serviceOption(
  Context.GenericTag<FileSystem>("@effect/platform/FileSystem")
)

export const readStored = (store: KeyValueStore, key: string): Effect.Effect<string | undefined, Error> =>
  Effect.map(store.get(key), Option.getOrUndefined)

/** Only an effect that a socket's handler returns gets to see these services. */
export const findUnderlying: Effect.Effect<Underlying | undefined> = Effect.zipWith(
  Effect.serviceOption(Context.GenericTag<Underlying>("@effect/platform-node/NodeSocket/NetSocket")),
  Effect.serviceOption(Context.GenericTag<Underlying>("@effect/platform/Socket/WebSocket")),
  (net, web) => Option.getOrUndefined(Option.orElse(net, () => web))
)

export const socketWriter = (
  socket: Socket
): Effect.Effect<(bytes: Uint8Array) => Effect.Effect<void, unknown>, never, Scope.Scope> => socket.writer

/** Succeeds when the peer closes cleanly. */
export const readSocket = (socket: Socket, { onChunk, onOpen }: SocketReader): Effect.Effect<void, unknown> =>
  socket.run(onChunk, { onOpen })

export const isSocketClose = (error: unknown): boolean =>
  Predicate.isTagged(error, "SocketError") && Predicate.hasProperty(error, "reason") && error.reason === "Close"

const loadHttp = async () => {
  // Bundlers let an import in a `try` block be missing.
  try {
    return [await import("@effect/platform/HttpClient"), await import("@effect/platform/HttpClientRequest")] as const
  } catch (cause) {
    throw new Error("OAuth2.clientCredentials needs the package @effect/platform", { cause })
  }
}

export const httpSender: Effect.Effect<SendHttp, never, HttpClient> = Effect.gen(function* () {
  const [Client, Request] = yield* Effect.promise(loadHttp)
  const client = Client.withScope(yield* Client.HttpClient)
  return ({ form, headers, url }, onChunk) =>
    client
      .execute(
        Request.acceptJson(form ? Request.bodyUrlParams(Request.post(url, { headers }), form) : Request.get(url))
      )
      .pipe(
        // The user's client may turn a status into an error, but the body has the reason.
        Effect.catchAll((error) =>
          error.reason === "StatusCode" ? Effect.succeed(error.response) : Effect.fail(error)
        ),
        Effect.flatMap((response) =>
          Stream.runForEachWhile(response.stream, (chunk) => Effect.sync(() => onChunk(chunk))).pipe(
            Effect.catchAll((error) => (error.reason === "EmptyBody" ? Effect.void : Effect.fail(error))),
            Effect.as({ status: response.status, headers: response.headers })
          )
        ),
        Effect.scoped
      )
})
