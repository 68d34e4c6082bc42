import { Effect, type Scope } from "effect"
import { type Connection, TestBroker } from "effect-rabbitmq"
import { connected, quietly } from "./live.js"

export type Test = Effect.Effect<void, unknown, Connection.Connection | Scope.Scope>

/** For `describe.each`, to run the same tests in memory and on RabbitMQ. */
export const brokers = [
  { name: "TestBroker", run: (test: Test) => test.pipe(Effect.scoped, Effect.provide(TestBroker.layer), quietly) },
  { name: "RabbitMQ", run: (test: Test) => connected()(test) }
]
