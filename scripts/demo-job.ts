// Publishes 10,000 confirmed messages through a quorum queue, consumes them, and checks each one.
// The package check runs this on both majors of Effect, so it uses only names that both have.
import { randomUUID } from "node:crypto"
import { Console, Deferred, Duration, Effect } from "effect"
import { Connection, Consumer, Publisher, Topology } from "effect-rabbitmq"

const COUNT = 10_000
const STEP = 2_000

const bodyOf = (number: number): string => `order ${number}`

const attempt = (cleanUp: Effect.Effect<unknown, Error>) => Effect.ignore(Effect.tapError(cleanUp, Effect.logWarning))

const declare = Effect.gen(function* () {
  // A name of its own, as the broker may be somebody's real one.
  const name = `effect-rabbitmq-demo-${randomUUID()}`
  const exchange = yield* Effect.acquireRelease(Topology.exchange(name, { type: "topic" }), (each) =>
    attempt(each.delete())
  )
  const queue = yield* Effect.acquireRelease(Topology.queue(name, { type: "quorum" }), (each) => attempt(each.delete()))
  yield* queue.bind(exchange, { routingKey: "order.#" })
  yield* Console.log(`Declared an exchange and a quorum queue, both named ${name}`)
  return { exchange, queue }
})

const publishAll = (exchange: Topology.Exchange) =>
  Effect.gen(function* () {
    const publisher = yield* Publisher.make({ defaults: { exchange: exchange.name, routingKey: "order.new" } })
    for (let number = 1; number <= COUNT; number++) {
      yield* publisher.send({ body: bodyOf(number), messageId: String(number), mandatory: true })
      if (number % STEP !== 0) continue
      yield* publisher.flush
      yield* Console.log(`  confirmed ${number}`)
    }
  })

const consumeAll = (queue: Topology.Queue) =>
  Effect.gen(function* () {
    const done = yield* Deferred.make<void, Error>()
    let received = 0
    const consumer = yield* Consumer.start(
      queue,
      ({ messageId, text }) => {
        const expected = ++received
        if (messageId !== String(expected) || text !== bodyOf(expected)) {
          return Deferred.fail(done, new Error(`Expected message ${expected}, but got "${text}"`))
        }
        const report = expected % STEP === 0 ? Console.log(`  consumed ${expected}`) : Effect.void
        return expected === COUNT ? Effect.andThen(report, Deferred.succeed(done, undefined)) : report
      },
      { prefetch: 500 }
    )
    yield* Effect.timeout(Effect.raceFirst(Deferred.await(done), consumer.join), "2 minutes")
  })

const timed = <E, R>(step: Effect.Effect<void, E, R>) =>
  Effect.map(Effect.timed(Effect.scoped(step)), ([took]) => `${(Duration.toMillis(took) / 1000).toFixed(1)} s`)

export const demo = Effect.gen(function* () {
  const connection = yield* Connection.Connection
  const { endpoint, serverProperties } = yield* connection.info
  yield* Console.log(
    `Connected to ${String(serverProperties.product)} ${String(serverProperties.version)} at ${endpoint}`
  )
  const { exchange, queue } = yield* declare
  const publishing = yield* timed(publishAll(exchange))
  const consuming = yield* timed(consumeAll(queue))
  yield* Console.log(`Published ${COUNT} confirmed messages in ${publishing}, and consumed them in ${consuming}.`)
  yield* Console.log("Each arrived once, whole and in order.")
})
