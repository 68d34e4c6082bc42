// What the tests of a stream consumer's position have in common.
import { KeyValueStore } from "@effect/platform"
import { Effect, Logger } from "effect"
import { Streams } from "effect-rabbitmq"
import { range } from "../support/consuming.js"
import type { FaultProxy } from "../support/FaultProxy.js"
import { connected } from "../support/live.js"
import { eventually } from "../support/loopback.js"

export const named = (prefix: string, count: number) => range(count).map((n) => `${prefix}${n}`)

export const newOffsetStore = Effect.map(
  Effect.provide(KeyValueStore.KeyValueStore, KeyValueStore.layerMemory),
  (store) => ({ store, name: "reader" })
)

/** Starts a consumer. `until` waits for a text, and gives all that were handled. */
export const reading = (stream: Parameters<typeof Streams.start>[0], options?: Streams.Options) =>
  Effect.gen(function* () {
    const texts: Array<string> = []
    const running = yield* Streams.start(stream, ({ text }) => Effect.sync(() => texts.push(text)), options)
    const until = (...wanted: Array<string>) =>
      Effect.as(
        eventually(() => wanted.every((text) => texts.includes(text))),
        texts
      )
    return { ...running, until }
  })

/** One run of a program: it reads until the text has come, and stops. */
export const readOnce = (stream: Parameters<typeof Streams.start>[0], options: Streams.Options, last: string) =>
  Effect.scoped(Effect.flatMap(reading(stream, options), ({ until }) => until(last)))

/** Cuts the proxy's connections for as long as the action takes, which gets a connection of its own. */
export const duringOutage = <A, E, R>(proxy: FaultProxy, action: Effect.Effect<A, E, R>) =>
  Effect.promise(() => proxy.close()).pipe(
    Effect.zipRight(connected()(action)),
    Effect.zipLeft(Effect.promise(() => proxy.accept()))
  )

/** Runs a test with the list of what is logged about streams as a warning. */
export const withWarnings = <A, E, R>(test: (warnings: Array<string>) => Effect.Effect<A, E, R>) =>
  Effect.suspend(() => {
    const warnings: Array<string> = []
    const logger = Logger.make(({ logLevel, message }) => {
      if (logLevel._tag === "Warning" && /stream "/i.test(String(message))) warnings.push(String(message))
    })
    return Effect.provide(test(warnings), Logger.add(logger))
  })
