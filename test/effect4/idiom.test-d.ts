// What differs in the public types on Effect 4. These are compiled, never run.
import type { Config, Context, Duration, Effect, Layer, Metric, Schedule, Schema } from "effect4"
import { type AmqpError, Connection, Consumer, Message, Metrics, Recovery } from "effect-rabbitmq"
import { expectTypeOf, test } from "vitest"

declare const schema: Schema.Codec<number, string, "Decoding", "Encoding">
declare const handler: () => Effect.Effect<void>

test("a schema requires only the services of the direction in which it is used", () => {
  const encoded = Message.encode(schema, { body: 1 })
  const decoded = Message.decode(schema, { body: new Uint8Array() })
  const handled = Consumer.decoded(schema, handler)
  expectTypeOf(encoded).toEqualTypeOf<Effect.Effect<Message.Message, AmqpError.InvalidInput, "Encoding">>()
  expectTypeOf(decoded).toEqualTypeOf<Effect.Effect<number, AmqpError.DecodeFailed, "Decoding">>()
  expectTypeOf(handled).returns.toEqualTypeOf<Effect.Effect<unknown, AmqpError.DecodeFailed, "Decoding">>()
})

test("services, schedules, durations, metrics and configuration are Effect 4's own", () => {
  expectTypeOf(Connection.Connection).toEqualTypeOf<Context.Service<Connection.Connection, Connection.Connection>>()
  expectTypeOf(Recovery.backoff()).toEqualTypeOf<Schedule.Schedule<number>>()
  expectTypeOf<Connection.Options["closeTimeout"]>().toEqualTypeOf<Duration.Input | undefined>()
  expectTypeOf(Metrics.reconnects).toEqualTypeOf<Metric.Counter<number>>()
  expectTypeOf(Connection.layerConfig({})).toEqualTypeOf<
    Layer.Layer<Connection.Connection, AmqpError.ConnectError | Config.ConfigError>
  >()
})
