/** This client, from the built package, with every default left on. */
import {
  Connection,
  Consumer,
  Publisher,
  StreamConnection,
  StreamConsumer,
  StreamPublisher,
  Topology
} from "effect-rabbitmq"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as ManagedRuntime from "effect/ManagedRuntime"
import * as Schema from "effect/Schema"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { performance } from "node:perf_hooks"
import { URL } from "node:url"
import { BATCH_SIZE, freshHeaders, makeInbox } from "./load.js"
import { orderSchema } from "./order.js"

const Order = orderSchema(Schema)
const ALL_AT_ONCE = { concurrency: "unbounded", discard: true }

// The only names that differ between the majors.
const fork = Effect.forkChild ?? Effect.fork
const provideScope = Scope.provide ?? Scope.extend

const range = (length) => Array.from({ length }, (_, index) => index)

const isNative = (job) => job.against === "RabbitMQ stream"
const tracingOf = (job) => (job.tracing === "bare" ? "never" : job.tracing)

/** For tracing "bare": wraps each call in a span like the library's own, made as cheaply as Effect allows. */
const withBareSpan = (job, operation, call) => {
  if (job.tracing !== "bare") return call
  const { hostname, port } = new URL(job.url)
  const isPublish = operation === "publish"
  return (item) =>
    Effect.withSpan(call(item), `${operation} ${job.queue}`, {
      kind: isPublish ? "producer" : "consumer",
      captureStackTrace: false,
      attributes: {
        "messaging.system": "rabbitmq",
        "messaging.operation.name": operation,
        "messaging.operation.type": isPublish ? "send" : operation,
        "server.address": hostname,
        "server.port": port,
        "messaging.destination.name": job.queue,
        "messaging.rabbitmq.destination.routing_key": job.queue,
        ...(!isPublish && { "messaging.rabbitmq.message.delivery_tag": item.deliveryTag })
      }
    })
}

/** The ways to publish `count` messages, by `job.style`. */
const publishingStyles = (job, publisher, makeMessage) => {
  const fromFibers = (count, stopwatch, call) =>
    Effect.forEach(
      job.bodies,
      (body, caller) => {
        let index = caller
        let started = 0
        return Effect.whileLoop({
          while: () => index < count,
          body: () => {
            started = stopwatch?.start(index)
            return call(makeMessage(body))
          },
          step: () => {
            stopwatch?.stop(started)
            index += job.callers
          }
        })
      },
      ALL_AT_ONCE
    )

  const batchCount = (count) => Math.ceil(count / BATCH_SIZE)
  const makeBatch = (number, count) => {
    const messages = []
    const end = Math.min((number + 1) * BATCH_SIZE, count)
    for (let index = number * BATCH_SIZE; index < end; index++) {
      messages.push(makeMessage(job.bodies[index % job.callers]))
    }
    return messages
  }

  const timed = (effect, stopwatch, started) =>
    started === 0 ? effect : Effect.map(effect, () => stopwatch.stop(started))

  const publish = withBareSpan(job, "publish", (message) =>
    job.schema === undefined ? publisher.publish(message) : publisher.publishAs(Order, message)
  )

  return {
    publish: (count, stopwatch) => fromFibers(count, stopwatch, publish),
    // Nobody waits for a confirm, so there is no latency to take.
    send: (count) =>
      Effect.andThen(
        fromFibers(count, undefined, (message) => publisher.send(message)),
        publisher.flush
      ),
    forEach: (count, stopwatch) =>
      Effect.forEach(
        range(count),
        (index) =>
          timed(publisher.publish(makeMessage(job.bodies[index % job.callers])), stopwatch, stopwatch.start(index)),
        { concurrency: job.callers, discard: true }
      ),
    batch: (count, stopwatch) =>
      Effect.forEach(
        range(batchCount(count)),
        (number) => {
          const messages = makeBatch(number, count)
          const started = performance.now()
          return timed(publisher.publishBatch(messages), stopwatch, started)
        },
        { concurrency: job.batches, discard: true }
      ),
    sink: (count) =>
      Stream.range(0, batchCount(count) - 1, 1).pipe(
        Stream.flatMap((number) => Stream.fromIterable(makeBatch(number, count))),
        Stream.run(publisher.sink)
      )
  }
}

const consume = (job, queue, count) =>
  Effect.gen(function* () {
    const inbox = makeInbox(job, count)
    const take = (body, delivery) =>
      Effect.sync(() => inbox.receive(body, job.headers > 0 ? delivery.headers : undefined))
    const receive =
      job.schema === undefined ? (delivery) => take(delivery.body, delivery) : Consumer.decoded(Order, take)
    const handler = withBareSpan(
      job,
      "process",
      job.sleepMs > 0 ? (delivery) => Effect.andThen(Effect.sleep(job.sleepMs), receive(delivery)) : receive
    )
    const options = { concurrency: job.concurrency, tracing: tracingOf(job) }
    const run = isNative(job)
      ? StreamConsumer.run(queue, handler, { ...options, offset: "first" })
      : Consumer.run(queue, handler, { ...options, prefetch: job.prefetch })
    const consumers = yield* fork(Effect.forEach(range(job.consumers), () => run, ALL_AT_ONCE))
    yield* Effect.raceFirst(
      Fiber.join(consumers),
      Effect.promise(() => inbox.full)
    )
    // Sends the last acks, so it belongs to the timed work, as closing the channel does for the peers.
    yield* Fiber.interrupt(consumers)
  })

export const open = async (job) => {
  const tls = job.ca === undefined ? undefined : { ca: job.ca }
  const runtime = ManagedRuntime.make((isNative(job) ? StreamConnection : Connection).layer({ url: job.url, tls }))
  const scope = Effect.runSync(Scope.make())
  const run = (effect) => runtime.runPromise(provideScope(effect, scope))
  const queue = isNative(job) ? job.queue : await run(Topology.queue(job.queue, { type: job.queueType }))
  const options = { maxInFlight: job.maxInFlight, tracing: tracingOf(job) }
  const publisher = await run(isNative(job) ? StreamPublisher.make(queue, options) : Publisher.make(options))

  // The bodies never change, so a caller need not wait for a release before it sends the same one again.
  let unreleased = 0
  const release = () => void unreleased--
  const makeMessage = (body) => {
    if (!job.release) return { routingKey: job.queue, body, headers: freshHeaders(job) }
    unreleased++
    return { routingKey: job.queue, body, headers: freshHeaders(job), release }
  }

  const publish = publishingStyles(job, publisher, makeMessage)[job.style]

  return {
    publish: (count, stopwatch) => run(publish(count, stopwatch)),
    consume: (count) => run(consume(job, queue, count)),
    close: async () => {
      await runtime.runPromise(Scope.close(scope, Exit.void))
      await runtime.dispose()
      if (unreleased !== 0) throw new Error(`messages and calls of release differ by ${unreleased}`)
    }
  }
}
