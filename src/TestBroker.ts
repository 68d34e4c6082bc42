/**
 * A `Connection` for unit tests, with no RabbitMQ: the real client talks to a small broker in memory.
 *
 * The broker follows RabbitMQ 4.3, down to its reply codes and texts. It has direct, fanout, topic and headers exchanges,
 * classic and quorum queues, confirms, returns, prefetch, redelivery, TTLs, length limits, dead-lettering and direct
 * reply-to. All its time is Effect's `Clock`, so `TestClock` drives TTLs along with retries, timeouts and backoff.
 * It moves only once the messages that are under way have arrived.
 *
 * What it lacks, it refuses by name with a `ChannelClosed`: streams, transactions, `maxPriority`, a global
 * prefetch, other exchange types, and any `x-` argument that it does not implement. It accepts any password, and never
 * times a consumer out. Its code is loaded only when a layer is built.
 *
 * @module
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { type ConnectError, InvalidInput } from "./AmqpError.js"
import * as Connection from "./Connection.js"
import type { Broker } from "./internal/amqp091/testBroker/broker.js"
import type { QueuedMessage, QueueState } from "./internal/amqp091/testBroker/snapshots.js"
import { checkInteger, validate } from "./internal/errors/validate.js"
import { type Named, nameOf } from "./internal/topology/named.js"

export type { QueuedMessage, QueueState } from "./internal/amqp091/testBroker/snapshots.js"

/**
 * Looks at the in-memory broker and steers it. Each operation first lets what is under way between client and broker
 * arrive, so an ack that was just sent is counted. None waits for a handler or for the clock.
 */
export interface TestBroker {
  /** Every queue, oldest first. */
  readonly queues: Effect.Effect<ReadonlyArray<QueueState>>
  /** One queue. Fails if there is none of that name. */
  readonly queue: (queue: Named) => Effect.Effect<QueueState, InvalidInput>
  /** The ready messages of a queue, next first, which stay where they are. Fails if there is no such queue. */
  readonly messages: (queue: Named) => Effect.Effect<ReadonlyArray<QueuedMessage>, InvalidInput>
  /**
   * Cuts every socket as a network fault does: unsettled deliveries are requeued, and exclusive queues are deleted.
   * Recovery waits on the clock, so advance a `TestClock` to see the client return.
   */
  readonly dropConnections: Effect.Effect<void>
  /** Turns new connections down until `acceptConnections`. With `dropConnections`, it makes an outage. */
  readonly refuseConnections: Effect.Effect<void>
  /** Ends `refuseConnections`. */
  readonly acceptConnections: Effect.Effect<void>
  /**
   * Raises a memory alarm. As with RabbitMQ, a socket is blocked at its next publish: the broker reads neither that
   * nor anything after it until `unblock`. A socket that does not publish goes on.
   */
  readonly block: Effect.Effect<void>
  /** Clears the alarm. The broker then handles all that it held up. */
  readonly unblock: Effect.Effect<void>
  /** Discards and nacks the next `count` publishes that await a confirm. It replaces an earlier count. */
  readonly nackNext: (count: number) => Effect.Effect<void, InvalidInput>
}

/** The broker behind the `Connection` of `layer` or `layerWith`. */
export const TestBroker: Context.Tag<TestBroker, TestBroker> = Context.GenericTag("effect-rabbitmq/TestBroker")

const makeService = (broker: Broker): TestBroker => {
  const look = <A>(read: () => A): Effect.Effect<A> => Effect.map(broker.traffic.settled, read)
  const steer = (change: () => void): Effect.Effect<void> => Effect.zipRight(look(change), broker.traffic.settled)
  const lookAtQueue = <A>(queue: Named, read: (name: string) => A | undefined): Effect.Effect<A, InvalidInput> =>
    Effect.flatMap(
      look(() => read(nameOf(queue))),
      (found) => {
        if (found !== undefined) return Effect.succeed(found)
        const names = JSON.stringify(broker.queueStates().map(({ name }) => name))
        return new InvalidInput({
          field: "queue",
          problem: `"${nameOf(queue)}" does not exist. The queues are ${names}`
        })
      }
    )
  return {
    queues: look(() => broker.queueStates()),
    queue: (queue) => lookAtQueue(queue, (name) => broker.queueStates().find((each) => each.name === name)),
    messages: (queue) => lookAtQueue(queue, (name) => broker.readyMessages(name)),
    dropConnections: steer(() => broker.dropConnections()),
    refuseConnections: steer(() => (broker.isRefusing = true)),
    acceptConnections: steer(() => (broker.isRefusing = false)),
    block: steer(() => broker.setAlarm(true)),
    unblock: steer(() => broker.setAlarm(false)),
    nackNext: (count) =>
      validate(() => checkInteger("count", count, 0, Number.MAX_SAFE_INTEGER)).pipe(
        Effect.zipRight(steer(() => (broker.nacksToCome = count)))
      )
  }
}

/** A test that ends in an outage or an alarm waits this out in real time, which must fit a test runner's 5 seconds. */
const CLOSE_TIMEOUT = "500 millis"

/** Like `layer`, with options for the connection, such as `recovery`. Its `closeTimeout` is half a second by default. */
export const layerWith = (
  options: Omit<Connection.Options, "url" | "tls" | "transport" | "heartbeat" | "mechanism">
): Layer.Layer<Connection.Connection | TestBroker, ConnectError> =>
  Layer.scopedContext(
    Effect.gen(function* () {
      const { makeBroker } = yield* Effect.promise(() => import("./internal/amqp091/testBroker/broker.js"))
      const broker = yield* makeBroker
      const closeTimeout = options.closeTimeout ?? CLOSE_TIMEOUT
      const connection = yield* Connection.make({ ...options, closeTimeout, transport: broker.transport, heartbeat: 0 })
      // Runs before the connection closes, which a blocked broker would not answer.
      yield* Effect.addFinalizer(() => Effect.sync(() => broker.setAlarm(false)))
      return Context.make(Connection.Connection, connection).pipe(Context.add(TestBroker, makeService(broker)))
    })
  )

/**
 * A new, empty broker and a `Connection` to it. Provide it in place of `Connection.layer`.
 *
 * @example
 * ```ts
 * const test = Effect.gen(function* () {
 *   const broker = yield* TestBroker.TestBroker
 *   yield* Topology.queue("orders")
 *   const publisher = yield* Publisher.make()
 *   yield* publisher.publish({ routingKey: "orders", body: "one" })
 *   const [message] = yield* broker.messages("orders") // message.text is "one"
 * }).pipe(Effect.scoped, Effect.provide(TestBroker.layer))
 * ```
 */
export const layer: Layer.Layer<Connection.Connection | TestBroker, ConnectError> = layerWith({})
