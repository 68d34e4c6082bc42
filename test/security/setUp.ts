import { FetchHttpClient } from "@effect/platform"
import { Effect, type Scope } from "effect"
import { Connection, OAuth2, Topology } from "effect-rabbitmq"
import type { BrokerNode } from "../../scripts/broker/index.js"
import { Certificates } from "../support/certificates.js"
import { quietly } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { startSecureBroker } from "../support/secureBroker.js"
import type { TokenServer } from "../support/tokenServer.js"

export const certificates = new Certificates()
/** Another authority, which neither side trusts. */
export const strangers = new Certificates()
export const mutualTls = { ca: certificates.ca.cert, cert: certificates.client.cert, key: certificates.client.key }

export let node: BrokerNode

export const start = async () => {
  node = await startSecureBroker(certificates)
}

export const stop = async () => {
  certificates.remove()
  strangers.remove()
  await node?.dispose()
}

export const tlsUrl = (port = node.tlsPort) => `amqps://127.0.0.1:${port}`

export const connect = (options: Connection.Options) => quietly(Connection.make(options))

export const refusal = (options: Connection.Options) => Effect.flip(connect(options))

export const on = (connection: Connection.Connection) => Effect.provideService(Connection.Connection, connection)

export const oauth = (server: TokenServer, change: { readonly clientSecret?: string; readonly scope?: string } = {}) =>
  OAuth2.clientCredentials({ ...server.options, ...change }).pipe(Effect.provide(FetchHttpClient.layer), quietly)

/** Sends a message and fetches it. The broker refuses it unless the connection is logged in as `userId`. */
export const echoAs = (connection: Connection.Connection, userId: string) =>
  Effect.gen(function* () {
    const queue = yield* Topology.temporaryQueue()
    yield* queue.publish({ body: "", userId })
    return (yield* Effect.flatten(queue.get({ noAck: true }))).userId
  }).pipe(Effect.scoped, on(connection))

export const loginOf = (options: Connection.Options, userId: string): Effect.Effect<unknown, unknown, Scope.Scope> =>
  Effect.flatMap(connect(options), (connection) => echoAs(connection, userId))

export const recovered = (events: ReadonlyArray<Connection.Event>) =>
  eventually(() => events.some((event) => event._tag === "Recovered"))

/** Waits until an attempt to reconnect has failed in the given way. */
export const attemptFailed = (events: ReadonlyArray<Connection.Event>, tag: string) =>
  eventually(() => events.some((event) => event._tag === "Reconnecting" && event.cause._tag === tag))
