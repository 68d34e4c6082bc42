// What the publishing tests share: a connection through a fault proxy, and queues that another client reads.
import type amqplib from "amqplib"
import { Effect, ExecutionStrategy, Exit, Fiber, Scope } from "effect"
import { Connection, type Message, Publisher, Recovery } from "effect-rabbitmq"
import type { TappedFrame } from "../support/FaultProxy.js"
import { faultProxy, quietly, uniqueName, witness } from "../support/live.js"
import { eventually } from "../support/loopback.js"
import { ScriptedPeer } from "../support/ScriptedPeer.js"

export const quickRecovery = { schedule: Recovery.backoff({ initial: "5 millis", max: "50 millis" }) }

export const range = (count: number, from = 0) => Array.from({ length: count }, (_, index) => from + index)

export const numbers = (count: number, from = 0) => range(count, from).map(String)

export const isPublish = (frame: TappedFrame) => frame.classId === 60 && frame.methodId === 40

/** The tag and the outcome of a publish, in one comparable text. */
export const fate = <E extends { readonly _tag: string; readonly outcome?: string | undefined }>(
  publish: Effect.Effect<unknown, E>
) => Effect.match(publish, { onSuccess: () => "confirmed", onFailure: (error) => `${error._tag} ${error.outcome}` })

/** Forks, and returns once the fiber has run as far as it can. */
export const begin = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.tap(Effect.fork(effect), (fiber) =>
    Effect.repeat(Effect.zipRight(Effect.yieldNow(), Fiber.status(fiber)), {
      until: (status) => status._tag !== "Running"
    })
  )

const publishersOf = (connection: Connection.Connection) => {
  const provide = Effect.provideService(Connection.Connection, connection)
  // Only the tests of deadlines may depend on how fast the machine is.
  const open = (options?: Publisher.Options) => provide(Publisher.make({ timeout: "50 seconds", ...options }))
  return { connection, provide, open }
}

/** A queue that ends with the scope. */
export const queueOn = (channel: amqplib.ConfirmChannel, options: amqplib.Options.AssertQueue = { exclusive: true }) =>
  Effect.gen(function* () {
    const name = uniqueName("publisher")
    yield* Effect.acquireRelease(
      Effect.promise(() => channel.assertQueue(name, options)),
      () => Effect.ignore(Effect.tryPromise(() => channel.deleteQueue(name)))
    )
    const count = Effect.promise(async () => (await channel.checkQueue(name)).messageCount)
    const take = Effect.gen(function* () {
      const expected = yield* count
      const messages: Array<amqplib.Message> = []
      const { consumerTag } = yield* Effect.promise(() =>
        channel.consume(name, (message) => void (message && messages.push(message)), { noAck: true })
      )
      yield* eventually(() => messages.length >= expected)
      yield* Effect.promise(() => channel.cancel(consumerTag))
      return messages
    })
    return {
      name,
      count,
      take,
      texts: Effect.map(take, (messages) => messages.map((message) => message.content.toString())),
      message: (body: Message.Body) => ({
        routingKey: name,
        body
      })
    }
  })

export const rig = (
  options: Connection.Options = {},
  node?: { readonly url: string; readonly port: number },
  logging = quietly
) =>
  Effect.gen(function* () {
    const channel = yield* witness(node?.url)
    const queue = yield* queueOn(channel)
    const proxy = yield* faultProxy(node?.port)
    const frames = proxy.record()
    const connection = yield* logging(Connection.make({ url: proxy.url, recovery: quickRecovery, ...options }))
    const sent = () => frames.filter(isPublish).length
    return {
      ...publishersOf(connection),
      channel,
      queue,
      proxy,
      frames,
      sent,
      untilSent: (count: number) => eventually(() => sent() >= count),
      /** Cuts the connection, keeps it down, and waits until the client knows. */
      outage: Effect.gen(function* () {
        yield* Effect.promise(() => proxy.refuse())
        proxy.cut()
        yield* untilState(connection, "Recovering")
      }),
      restore: Effect.promise(() => proxy.accept())
    }
  })

export const untilState = (connection: Connection.Connection, tag: Connection.State["_tag"]) =>
  eventually(() => Effect.runSync(connection.state)._tag === tag)

/** A scripted peer that leaves each publish unanswered. */
export const silentPeer = (options: Connection.Options = {}) =>
  Effect.gen(function* () {
    const peer = yield* ScriptedPeer.make({ on: { "basic.publish": () => {} } })
    const connection = yield* quietly(Connection.make({ url: peer.url, recovery: quickRecovery, ...options }))
    const published = () => peer.received("basic.publish")
    return {
      ...publishersOf(connection),
      peer,
      published,
      bodies: () => published().map((frame) => Buffer.from(frame.body).toString()),
      untilSent: (count: number) => peer.until(() => published().length >= count)
    }
  })

/** Acquires in a scope that the test can close early. */
export const closable = <A, E>(acquire: Effect.Effect<A, E, Scope.Scope>) =>
  Effect.gen(function* () {
    const scope = yield* Effect.flatMap(Effect.scope, (outer) => Scope.fork(outer, ExecutionStrategy.sequential))
    return [yield* Scope.extend(acquire, scope), Scope.close(scope, Exit.void)] as const
  })
