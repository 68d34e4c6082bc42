/**
 * One declaration of an exchange and its messages, from which come the topology, a typed publisher and typed handlers.
 * On the wire the messages are plain JSON.
 *
 * @module
 */
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { ConsumeError, RequestError } from "./AmqpError.js"
import type * as Consumer from "./Consumer.js"
import { consumerLayer } from "./internal/amqp091/consuming/consumerLayer.js"
import { startQueueConsumer } from "./internal/amqp091/consuming/startConsumer.js"
import {
  type Contract,
  type ContractExchangeOptions,
  type ContractQueueOptions,
  declareExchange,
  declareQueue,
  type Schemas
} from "./internal/amqp091/contract/contract.js"
import {
  type ContractConsumerOptions,
  declareRoutes,
  type HandlerError,
  type Handlers,
  type HandlerServices,
  makeContractConsumer,
  type OnlyKeysOf
} from "./internal/amqp091/contract/contractConsumer.js"
import { type ContractPublisher, contractPublisher } from "./internal/amqp091/contract/contractPublisher.js"
import type { Queue } from "./internal/amqp091/handles.js"
import { type Connection, currentConnection } from "./internal/amqp091/managed/service.js"
import { runUntilInterrupted, type Startable } from "./internal/handlers/lifecycle.js"
import * as Publisher from "./Publisher.js"

export type { Contract, Schemas } from "./internal/amqp091/contract/contract.js"
export type { ContractConsumerOptions as Options, Handlers } from "./internal/amqp091/contract/contractConsumer.js"
export type {
  BatchEntry,
  ContractPublisher as Publisher,
  MessageOptions
} from "./internal/amqp091/contract/contractPublisher.js"

/** Describes a topic exchange, with a schema for each routing key. It asks the broker nothing. */
export const make = <S extends Schemas>(
  exchange: string,
  schemas: S,
  exchangeOptions: ContractExchangeOptions = {}
): Contract<S> => ({ name: exchange, schemas, exchangeOptions })

/** Declares the exchange, and opens a publisher for the scope. */
export const publisher = <S extends Schemas>(
  contract: Contract<S>,
  options: Publisher.Options = {}
): Effect.Effect<ContractPublisher<S>, RequestError, Connection | Scope.Scope> =>
  Effect.gen(function* () {
    const connection = yield* currentConnection
    yield* declareExchange(connection, contract)
    const plain = yield* Publisher.make(options)
    return contractPublisher(contract, plain, connection.background, options.defaults?.mandatory ?? true)
  })

/** Declares the exchange, and a quorum queue that is bound to these keys. Messages then wait there for a consumer. */
export const queue = <S extends Schemas>(
  contract: Contract<S>,
  name: string,
  routingKeys: ReadonlyArray<NoInfer<keyof S & string>>,
  options?: ContractQueueOptions
): Effect.Effect<Queue, RequestError, Connection> =>
  Effect.flatMap(currentConnection, (connection) => declareQueue(connection, contract, name, routingKeys, options))

/**
 * Declares the exchange, a quorum queue and a binding for each handler, and consumes as `Consumer.layer` does.
 * A message that has no handler is parked.
 */
export const layer = <S extends Schemas, H extends Handlers<S>>(
  contract: Contract<S>,
  queue: string,
  handlers: H & OnlyKeysOf<S, H>,
  options: ContractConsumerOptions<NoInfer<HandlerError<H>>> = {}
): Layer.Layer<never, RequestError, Connection | HandlerServices<S, H>> =>
  consumerLayer(queue, (previous?: Startable<RequestError, ConsumeError>) =>
    Effect.zipRight(
      previous === undefined ? declareRoutes(contract, queue, handlers, options) : Effect.void,
      makeContractConsumer<S, H>(contract, queue, handlers, options)
    )
  )

/** Like `layer`, but consumes as `Consumer.run` does: until it is interrupted. */
export const run = <S extends Schemas, H extends Handlers<S>>(
  contract: Contract<S>,
  queue: string,
  handlers: H & OnlyKeysOf<S, H>,
  options: ContractConsumerOptions<NoInfer<HandlerError<H>>> = {}
): Effect.Effect<void, ConsumeError, Connection | HandlerServices<S, H>> =>
  Effect.zipRight(
    declareRoutes(contract, queue, handlers, options),
    runUntilInterrupted(makeContractConsumer<S, H>(contract, queue, handlers, options))
  )

/** Like `layer`, but consumes as `Consumer.start` does: in the background until the scope closes. */
export const start = <S extends Schemas, H extends Handlers<S>>(
  contract: Contract<S>,
  queue: string,
  handlers: H & OnlyKeysOf<S, H>,
  options: ContractConsumerOptions<NoInfer<HandlerError<H>>> = {}
): Effect.Effect<Consumer.Pausable<ConsumeError>, RequestError, Connection | Scope.Scope | HandlerServices<S, H>> =>
  Effect.zipRight(
    declareRoutes(contract, queue, handlers, options),
    startQueueConsumer(queue, (named, requeueCounts) =>
      makeContractConsumer<S, H>(contract, named, handlers, options, requeueCounts)
    )
  )
