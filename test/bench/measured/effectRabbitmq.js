/** This client, from the built package, with every default left on. */
import { Connection, Consumer, Publisher, Topology } from "effect-rabbitmq"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as ManagedRuntime from "effect/ManagedRuntime"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { performance } from "node:perf_hooks"
import { freshHeaders, makeInbox } from "./load.js"

const BATCH_SIZE = 1000
const ALL_AT_ONCE = { concurrency: "unbounded", discard: true }

// The only names that differ between the majors.
const fork = Effect.forkChild ?? Effect.fork
const provideScope = Scope.provide ?? Scope.extend

const range = (length) => Array.from({ length }, (_, index) => index)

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

  return {
    publish: (count, stopwatch) => fromFibers(count, stopwatch, (message) => publisher.publish(message)),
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
        { discard: true }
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
    const receive = (delivery) =>
      Effect.sync(() => inbox.receive(delivery.body, job.headers > 0 ? delivery.headers : undefined))
    const handler =
      job.sleepMs > 0 ? (delivery) => Effect.andThen(Effect.sleep(job.sleepMs), receive(delivery)) : receive
    const options = { concurrency: job.concurrency, prefetch: job.prefetch, tracing: job.tracing }
    const consumers = yield* fork(
      Effect.forEach(range(job.consumers), () => Consumer.run(queue, handler, options), ALL_AT_ONCE)
    )
    yield* Effect.raceFirst(
      Fiber.join(consumers),
      Effect.promise(() => inbox.full)
    )
    // Sends the last acks, so it belongs to the timed work, as closing the channel does for the peers.
    yield* Fiber.interrupt(consumers)
  })

export const open = async (job) => {
  const tls = job.ca === undefined ? undefined : { ca: job.ca }
  const runtime = ManagedRuntime.make(Connection.layer({ url: job.url, tls }))
  const scope = Effect.runSync(Scope.make())
  const run = (effect) => runtime.runPromise(provideScope(effect, scope))
  const queue = await run(Topology.queue(job.queue, { type: job.queueType }))
  const publisher = await run(Publisher.make({ maxInFlight: job.maxInFlight, tracing: job.tracing }))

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
