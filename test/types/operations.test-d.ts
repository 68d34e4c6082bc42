// What each public operation gives, can fail with, and requires. These are compiled, never run.
import type { HttpClient } from "@effect/platform"
import type { ConfigError, Effect, Layer, Option, Schema, Scope, Sink, Stream } from "effect"
import { Config } from "effect"
import type { AmqpError, Delivery } from "effect-rabbitmq"
import {
  Channel,
  Connection,
  Consumer,
  Credentials,
  Message,
  OAuth2,
  Publisher,
  Rpc,
  Streams,
  TestBroker,
  Topology
} from "effect-rabbitmq"
import { expectTypeOf, test } from "vitest"

type Tags<E> = E extends { readonly _tag: infer Tag } ? Tag : E

/** The parts of an effect, a stream, a sink or a layer, with each error as its tag. */
type Parts<T> = [T] extends [Effect.Effect<infer A, infer E, infer R>]
  ? [A, Tags<E>, R]
  : [T] extends [Stream.Stream<infer A, infer E, infer R>]
    ? [A, Tags<E>, R]
    : [T] extends [Sink.Sink<infer A, never, unknown, infer E, infer R>]
      ? [A, Tags<E>, R]
      : [T] extends [Layer.Layer<infer A, infer E, infer R>]
        ? [A, Tags<E>, R]
        : "none of them"

declare const partsOf: <T>(value: T) => Parts<T>

type Connect = "ConnectionFailed" | "AuthenticationFailed" | "CredentialsFailed" | "InvalidInput"
type Request = "ChannelClosed" | "ConnectionClosed" | "RequestTimeout" | "InvalidInput"
type Consume = Request | "ConsumerCancelled"
type Send = "PublishTimeout" | "InvalidInput" | "ChannelClosed" | "ConnectionClosed"
type Publish = Send | "PublishNacked" | "PublishReturned"
type Batch = "BatchFailed" | "InvalidInput"
type Call = Request | "RpcUnserved" | "RpcFailed" | "PublishNacked" | "DecodeFailed"
type Broker = Connection.Connection
type Scoped = Broker | Scope.Scope

interface Database {
  readonly service: "Database"
}
interface Keys {
  readonly service: "Keys"
}
interface Order {
  readonly id: number
}

declare const work: Effect.Effect<string, { readonly _tag: "Own" }, Database>
declare const Order: Schema.Schema<Order, string, Keys>
declare const connection: Connection.Connection
declare const queue: Topology.Queue
declare const exchange: Topology.Exchange
declare const publisher: Publisher.Publisher
declare const channel: Channel.Channel
declare const subscription: Channel.Subscription
declare const client: Rpc.Client
declare const delivery: Delivery.Delivery
declare const message: Message.Message
declare const fetch: Effect.Effect<Credentials.Credentials, Error, Database>
const handler = () => work

test("Connection", () => {
  expectTypeOf(partsOf(Connection.make())).toEqualTypeOf<[Broker, Connect, Scope.Scope]>()
  expectTypeOf(partsOf(Connection.layer())).toEqualTypeOf<[Broker, Connect, never]>()
  const configured = Connection.layerConfig({ url: Config.redacted("URL"), tls: { ca: Config.string("CA") } })
  expectTypeOf(configured).toEqualTypeOf<Layer.Layer<Broker, AmqpError.ConnectError | ConfigError.ConfigError>>()
  expectTypeOf(partsOf(connection.state)).toEqualTypeOf<[Connection.State, never, never]>()
  expectTypeOf(partsOf(connection.events)).toEqualTypeOf<[Connection.Event, never, never]>()
  expectTypeOf(partsOf(connection.info)).toEqualTypeOf<[Connection.Info, never, never]>()
  expectTypeOf(partsOf(connection.close)).toEqualTypeOf<[void, never, never]>()
  expectTypeOf(partsOf(connection.updateSecret(""))).toEqualTypeOf<[void, Exclude<Request, "ChannelClosed">, never]>()
  // @ts-expect-error A port is a number.
  Connection.layerConfig({ port: Config.string("PORT") })
})

test("Topology", () => {
  expectTypeOf(partsOf(Topology.exchange(""))).toEqualTypeOf<[Topology.Exchange, Request, Broker]>()
  expectTypeOf(partsOf(Topology.checkExchange(""))).toEqualTypeOf<[Topology.Exchange, Request, Broker]>()
  expectTypeOf(partsOf(Topology.queue(""))).toEqualTypeOf<[Topology.Queue, Request, Broker]>()
  expectTypeOf(partsOf(Topology.checkQueue(""))).toEqualTypeOf<[Topology.Queue, Request, Broker]>()
  expectTypeOf(partsOf(Topology.temporaryQueue())).toEqualTypeOf<[Topology.Queue, Request, Scoped]>()
  expectTypeOf(partsOf(Topology.bindQueue(queue, ""))).toEqualTypeOf<[void, Request, Broker]>()
  expectTypeOf(partsOf(Topology.unbindQueue("", exchange))).toEqualTypeOf<[void, Request, Broker]>()
  expectTypeOf(partsOf(Topology.bindExchange("", ""))).toEqualTypeOf<[void, Request, Broker]>()
  expectTypeOf(partsOf(Topology.unbindExchange("", ""))).toEqualTypeOf<[void, Request, Broker]>()
  expectTypeOf(partsOf(Topology.deleteExchange(""))).toEqualTypeOf<[void, Request, Broker]>()
  expectTypeOf(partsOf(Topology.purgeQueue(""))).toEqualTypeOf<[number, Request, Broker]>()
  expectTypeOf(partsOf(Topology.deleteQueue(""))).toEqualTypeOf<[number, Request, Broker]>()
})

test("handles, which require nothing", () => {
  expectTypeOf(partsOf(queue.status)).toEqualTypeOf<[Topology.QueueStatus, Request, never]>()
  expectTypeOf(partsOf(queue.bind(exchange))).toEqualTypeOf<[void, Request, never]>()
  expectTypeOf(partsOf(queue.unbind(exchange))).toEqualTypeOf<[void, Request, never]>()
  expectTypeOf(partsOf(queue.purge())).toEqualTypeOf<[number, Request, never]>()
  expectTypeOf(partsOf(queue.delete())).toEqualTypeOf<[number, Request, never]>()
  expectTypeOf(partsOf(queue.get())).toEqualTypeOf<
    [Option.Option<Delivery.Delivery>, Request | "DecodeFailed", never]
  >()
  expectTypeOf(partsOf(queue.publish({ body: "" }))).toEqualTypeOf<[void, Publish, never]>()
  expectTypeOf(partsOf(exchange.bind(""))).toEqualTypeOf<[void, Request, never]>()
  expectTypeOf(partsOf(exchange.unbind(""))).toEqualTypeOf<[void, Request, never]>()
  expectTypeOf(partsOf(exchange.delete())).toEqualTypeOf<[void, Request, never]>()
  expectTypeOf(partsOf(exchange.publish({ body: "" }))).toEqualTypeOf<[void, Publish, never]>()
  // @ts-expect-error The handle decides where it goes.
  queue.publish({ body: "", routingKey: "other" })
})

test("Publisher and Message", () => {
  expectTypeOf(partsOf(Publisher.make())).toEqualTypeOf<[Publisher.Publisher, Request, Scoped]>()
  expectTypeOf(partsOf(Publisher.layer())).toEqualTypeOf<[Publisher.Publisher, Request, Broker]>()
  expectTypeOf(partsOf(publisher.publish(message))).toEqualTypeOf<[void, Publish, never]>()
  expectTypeOf(partsOf(publisher.publishAs(Order, { body: { id: 1 } }))).toEqualTypeOf<[void, Publish, Keys]>()
  expectTypeOf(partsOf(publisher.send(message))).toEqualTypeOf<[Publisher.Receipt, Send, never]>()
  expectTypeOf<Parts<Publisher.Receipt>>().toEqualTypeOf<[void, Publish, never]>()
  expectTypeOf(partsOf(publisher.publishBatch([message]))).toEqualTypeOf<[void, Batch, never]>()
  expectTypeOf(partsOf(publisher.sink)).toEqualTypeOf<[void, Batch, never]>()
  expectTypeOf(partsOf(publisher.flush)).toEqualTypeOf<[void, "BatchFailed", never]>()
  expectTypeOf<AmqpError.PublishError["outcome"]>().toEqualTypeOf<AmqpError.Outcome>()
  expectTypeOf(partsOf(Message.encode(Order, { body: { id: 1 } }))).toEqualTypeOf<
    [Message.Message, "InvalidInput", Keys]
  >()
  expectTypeOf(partsOf(Message.decode(Order, delivery))).toEqualTypeOf<[Order, "DecodeFailed", Keys]>()
  // @ts-expect-error Nothing is turned into JSON unasked.
  publisher.publish({ body: { id: 1 } })
  // @ts-expect-error The schema decides the body's type.
  publisher.publishAs(Order, { body: { id: "1" } })
})

test("Consumer, whose handler's errors stop nothing", () => {
  expectTypeOf(partsOf(Consumer.run(queue, handler))).toEqualTypeOf<[void, Consume, Broker | Database]>()
  expectTypeOf(partsOf(Consumer.start(queue, handler))).toEqualTypeOf<
    [Consumer.Pausable<AmqpError.ConsumeError>, Request, Scoped | Database]
  >()
  expectTypeOf(partsOf(Consumer.layer(queue, handler))).toEqualTypeOf<[never, Request, Broker | Database]>()
  expectTypeOf(partsOf(Consumer.stream(queue))).toEqualTypeOf<[Delivery.Delivery, Consume, Broker]>()
  const batched = Consumer.batched({ size: 2 }, handler)
  expectTypeOf(partsOf(Consumer.run(queue, batched))).toEqualTypeOf<[void, Consume, Broker | Database]>()
  const decoded = Consumer.decoded(Order, (order) => (expectTypeOf(order).toEqualTypeOf<Order>(), work))
  expectTypeOf(partsOf(decoded(delivery))).toEqualTypeOf<[unknown, "Own" | "DecodeFailed", Database | Keys]>()
  Consumer.run(queue, decoded, {
    onFailure: (error) => (expectTypeOf(error._tag).toEqualTypeOf<"Own" | "DecodeFailed">(), "reject")
  })
  for (const each of [delivery.ack, delivery.nack(), delivery.reject()]) {
    expectTypeOf(partsOf(each)).toEqualTypeOf<[void, never, never]>()
  }
})

test("Channel", () => {
  expectTypeOf(partsOf(Channel.make())).toEqualTypeOf<[Channel.Channel, Request, Scoped]>()
  expectTypeOf(partsOf(Channel.layer())).toEqualTypeOf<[Channel.Channel, Request, Broker]>()
  type Plain = `${"bind" | "unbind"}${"Queue" | "Exchange"}` | `${"declare" | "check" | "delete"}Exchange` | "prefetch"
  expectTypeOf<Parts<ReturnType<Channel.Channel[Plain]>>>().toEqualTypeOf<[void, Request, never]>()
  expectTypeOf(partsOf(channel.declareQueue(""))).toEqualTypeOf<[Channel.DeclaredQueue, Request, never]>()
  expectTypeOf(partsOf(channel.checkQueue(""))).toEqualTypeOf<[Topology.QueueStatus, Request, never]>()
  expectTypeOf(partsOf(channel.purgeQueue(""))).toEqualTypeOf<[number, Request, never]>()
  expectTypeOf(partsOf(channel.deleteQueue(""))).toEqualTypeOf<[number, Request, never]>()
  expectTypeOf(partsOf(channel.publish(message))).toEqualTypeOf<[void, Publish, never]>()
  expectTypeOf(partsOf(channel.waitForConfirms)).toEqualTypeOf<[void, Batch, never]>()
  expectTypeOf(partsOf(channel.returns)).toEqualTypeOf<[Channel.Returned, never, never]>()
  expectTypeOf(partsOf(channel.consume(""))).toEqualTypeOf<[Channel.Subscription, Request, Scope.Scope]>()
  expectTypeOf(partsOf(subscription.deliveries)).toEqualTypeOf<[Delivery.Delivery, Consume, never]>()
  expectTypeOf(partsOf(subscription.cancel)).toEqualTypeOf<[void, never, never]>()
  expectTypeOf(partsOf(channel.get(""))).toEqualTypeOf(partsOf(queue.get()))
  expectTypeOf<Parts<ReturnType<Channel.Channel["ack" | "nack" | "reject"]>>>().toEqualTypeOf<[void, never, never]>()
  expectTypeOf(partsOf(channel.recover)).toEqualTypeOf<[void, Request, never]>()
  expectTypeOf(partsOf(channel.transaction(work))).toEqualTypeOf<[string, Request | "Own", Database]>()
})

test("Streams, whose handler's error ends the consumer", () => {
  type Later = "Own" | Consume | "DecodeFailed"
  type Start = Request | "OffsetStoreFailed"
  expectTypeOf(partsOf(Streams.consume(queue, handler))).toEqualTypeOf<[void, Later | Start, Broker | Database]>()
  const [running, ...rest] = partsOf(Streams.start(queue, handler))
  expectTypeOf(rest).toEqualTypeOf<[Start, Scoped | Database]>()
  expectTypeOf(partsOf(running.join)).toEqualTypeOf<[void, Later, never]>()
  expectTypeOf(partsOf(Streams.layer(queue, handler))).toEqualTypeOf<[never, Start, Broker | Database]>()
  const options = { partitions: 3 }
  expectTypeOf(partsOf(Streams.superStream("", options))).toEqualTypeOf<[Streams.SuperStream, "InvalidInput", never]>()
  expectTypeOf(partsOf(Streams.declareSuperStream("", options))).toEqualTypeOf<[Streams.SuperStream, Request, Broker]>()
})

test("Rpc", () => {
  const contract = { request: Order, response: Order }
  expectTypeOf(partsOf(Rpc.client())).toEqualTypeOf<[Rpc.Client, Request, Scoped]>()
  expectTypeOf(partsOf(client.call(queue, { body: "" }))).toEqualTypeOf<[Delivery.Received, Call, never]>()
  expectTypeOf(partsOf(client.callAs(contract, queue, { id: 1 }))).toEqualTypeOf<[Order, Call, Keys]>()
  const refusing = { ...contract, error: {} as Message.Codec<{ readonly _tag: "Refused" }> }
  expectTypeOf(partsOf(client.callAs(refusing, queue, { id: 1 }))).toEqualTypeOf<[Order, Call | "Refused", Keys]>()
  expectTypeOf(partsOf(Rpc.serve(queue, handler))).toEqualTypeOf<[void, Consume, Broker | Database]>()
  expectTypeOf(partsOf(Rpc.start(queue, handler))).toEqualTypeOf<
    [Consumer.Pausable<AmqpError.ConsumeError>, Request, Scoped | Database]
  >()
  expectTypeOf(partsOf(Rpc.layer(queue, handler))).toEqualTypeOf<[never, Request, Broker | Database]>()
  // @ts-expect-error The reply must keep to the contract.
  Rpc.typed(contract, handler)
  // @ts-expect-error So must the request.
  client.callAs(contract, queue, "order")
})

test("Credentials, OAuth2 and TestBroker", () => {
  expectTypeOf(partsOf(Credentials.fromEffect(fetch))).toEqualTypeOf<
    [Credentials.Provider, "InvalidInput", Database | Scope.Scope]
  >()
  const login = { clientId: "", clientSecret: "" }
  expectTypeOf(partsOf(OAuth2.clientCredentials({ ...login, issuer: "" }))).toEqualTypeOf<
    [Credentials.Provider, "InvalidInput", HttpClient.HttpClient | Scope.Scope]
  >()
  // @ts-expect-error One of the two.
  OAuth2.clientCredentials({ ...login, issuer: "", tokenUrl: "" })
  // @ts-expect-error One of the two.
  OAuth2.clientCredentials(login)
  expectTypeOf(partsOf(TestBroker.layer)).toEqualTypeOf<[Broker | TestBroker.TestBroker, Connect, never]>()
})
