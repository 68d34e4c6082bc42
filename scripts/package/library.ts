// Exports with inferred types, as in a user's library. Their declarations must name only what is public.
import { Config, Effect, Schema, Stream } from "effect"
import * as Rabbit from "effect-rabbitmq"

const members = <A extends object, E, R>(service: Effect.Effect<A, E, R>) =>
  [service, Effect.map(service, (each) => ({ ...each }))] as const

export const connection = members(Rabbit.Connection.make())
export const health = members(Rabbit.Connection.health)
export const channel = members(Rabbit.Channel.make())
export const publisher = members(Rabbit.Publisher.make())
export const queue = members(Rabbit.Topology.queue("queue"))
export const exchange = members(Rabbit.Topology.exchange("exchange"))
export const rpc = members(Rabbit.Rpc.client())
export const testBroker = members(Rabbit.TestBroker.TestBroker)
export const consumer = members(Rabbit.Consumer.start("queue", () => Effect.void))
export const reader = members(Rabbit.Streams.start("stream", () => Effect.void))
export const superStream = members(Rabbit.Streams.superStream("stream", { partitions: 2 }))
export const streamConnection = members(Rabbit.StreamConnection.make())
export const streamHealth = members(Rabbit.StreamConnection.health)
export const streamHandle = members(Rabbit.StreamTopology.stream("stream"))
export const superStreamHandle = members(Rabbit.StreamTopology.superStream("stream", { partitions: 2 }))
export const streamPublisher = members(Rabbit.StreamPublisher.make("stream"))
export const streamConsumer = members(Rabbit.StreamConsumer.start("stream", () => Effect.void))
export const streamDeliveries = Stream.map(Rabbit.StreamConsumer.stream("stream"), (delivery) => ({ ...delivery }))
export const deliveries = Stream.map(Rabbit.Consumer.stream("queue"), (delivery) => ({ ...delivery }))
export const layers = [
  Rabbit.Connection.layerConfig({ url: Config.succeed(new URL("amqp://localhost")) }),
  Rabbit.TestBroker.layer
] as const
export const batched = Rabbit.Consumer.batched({ size: 1 }, () => Effect.void)
export const decoded = Rabbit.Consumer.decoded(Schema.String, () => Effect.void)
export const batchedAs = Rabbit.Consumer.batchedAs(Schema.String, { size: 1 }, () => Effect.void)
export const keyAs = Rabbit.Consumer.keyAs(Schema.String, (text) => text)
export const contract = Rabbit.Contract.make("exchange", { key: Schema.String })
export const contractPublisher = members(Rabbit.Contract.publisher(contract))
export const contractLayer = Rabbit.Contract.layer(contract, "queue", { key: (text) => Effect.fail(text) })
export const contractConsumer = members(Rabbit.Contract.start(contract, "queue", { key: () => Effect.void }))
export const parked = [Rabbit.Parked.list("queue"), Rabbit.Parked.replay("queue")] as const
export const typed = Rabbit.Rpc.typed({ request: Schema.String, response: Schema.String }, Effect.succeed)
export const refusing = Effect.flatMap(Rabbit.Rpc.client(), (client) =>
  client.callAs({ request: Schema.String, response: Schema.String, error: Schema.Number }, "queue", "")
)
export const message = Rabbit.Message.encode(Schema.String, { body: "text" })
export const credentials = Rabbit.Credentials.fixed({ secret: "secret" })
export const table = [Rabbit.Table.int8(1), Rabbit.Table.merge()] as const
export const metrics = { ...Rabbit.Metrics }
export const file = Rabbit.Tls.file("ca.pem")
export const transport = Rabbit.Transport.fromSocket(() => Effect.never)
