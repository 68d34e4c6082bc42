/** Handling the messages of a contract, each by the handler for its routing key. */
import * as Effect from "effect/Effect"
import type { DecodingServices } from "#effect/json"
import type { ConsumeError, DecodeFailed, InvalidInput, RequestError } from "../../../AmqpError.js"
import type { Named } from "../../topology/named.js"
import { refuse, validate } from "../../errors/validate.js"
import { NoHandler } from "../../handlers/noHandler.js"
import { withDecoded } from "../../message/codec.js"
import type { Delivery } from "../consuming/delivery.js"
import type { MessageCounts } from "../consuming/messageCounts.js"
import type { ConsumerOptions } from "../consuming/options.js"
import { makeQueueConsumer } from "../consuming/queueConsumer.js"
import type { StartedConsumer } from "../consuming/startConsumer.js"
import { type Connection, currentConnection } from "../managed/service.js"
import {
  type AnyFormat,
  type Contract,
  type ContractQueueOptions,
  declareQueue,
  formatOf,
  type Schemas
} from "./contract.js"

/** A handler for some or all routing keys of a contract. Success acks the delivery. */
export type Handlers<S extends Schemas> = {
  readonly [Key in keyof S]?: (value: S[Key]["Type"], delivery: Delivery) => Effect.Effect<unknown, unknown, unknown>
}

/** Makes a handler for a key that the contract lacks a compile error, which says so. */
export type OnlyKeysOf<S, H> = {
  readonly [Key in Exclude<keyof H, keyof S>]: `"${Key & string}" is not a routing key of this contract`
}

type ResultOf<H> = H[keyof H] extends infer Each
  ? Each extends (...args: never) => infer Result
    ? Result
    : never
  : never
type ErrorOf<Result> = Result extends Effect.Effect<unknown, infer E, unknown> ? E : never
type ServicesOf<Result> = Result extends Effect.Effect<unknown, unknown, infer R> ? R : never

/** What the handlers, and the decoding of their messages, can fail with. */
export type HandlerError<H> = ErrorOf<ResultOf<H>> | DecodeFailed

/** What the handlers, and the decoding of their messages, require. */
export type HandlerServices<S extends Schemas, H> = ServicesOf<ResultOf<H>> | DecodingServices<S[keyof H & keyof S]>

/** The options of a consumer, and of its queue. */
export interface ContractConsumerOptions<E = unknown> extends ConsumerOptions<E> {
  readonly queueOptions?: ContractQueueOptions | undefined
}

interface Route {
  readonly format: AnyFormat
  readonly handle: (value: unknown, delivery: Delivery) => Effect.Effect<unknown, unknown>
}

const routesOf = (contract: Contract<Schemas>, handlers: object): Map<string, Route> => {
  const routes = new Map<string, Route>()
  for (const [key, handle] of Object.entries(handlers)) {
    if (handle === undefined) continue
    if (typeof handle !== "function") refuse(`handlers["${key}"]`, "must be a function")
    routes.set(key, { format: formatOf(contract, key), handle })
  }
  return routes.size > 0 ? routes : refuse("handlers", "must have a handler for at least one routing key")
}

/** A message that a tool has moved straight to the queue has lost its routing key, but still has it as its type. */
const dispatch = (routes: Map<string, Route>, delivery: Delivery): Effect.Effect<unknown, unknown> => {
  const routingKey = delivery.exchange === "" ? (delivery.type ?? delivery.routingKey) : delivery.routingKey
  const route = routes.get(routingKey)
  if (route === undefined) return Effect.fail(new NoHandler({ routingKey }))
  return withDecoded(route.format, delivery, (value) => route.handle(value, delivery))
}

/** Declares the exchange, the queue, and a binding for each handler. */
export const declareRoutes = (
  contract: Contract<Schemas>,
  queue: string,
  handlers: object,
  { queueOptions }: Pick<ContractConsumerOptions, "queueOptions">
): Effect.Effect<unknown, RequestError, Connection> =>
  Effect.gen(function* () {
    const routes = yield* validate(() => routesOf(contract, handlers))
    yield* declareQueue(yield* currentConnection, contract, queue, [...routes.keys()], queueOptions)
  })

/**
 * It declares nothing. For a consumer that replaces another, the connection's record brings the topology back, so a
 * refusal that may pass does not end it.
 */
export const makeContractConsumer = <S extends Schemas, H extends Handlers<S>>(
  contract: Contract<S>,
  queue: Named,
  handlers: H,
  options: ContractConsumerOptions<HandlerError<H>>,
  requeueCounts?: MessageCounts
): Effect.Effect<StartedConsumer<RequestError, ConsumeError>, InvalidInput, Connection | HandlerServices<S, H>> =>
  Effect.flatMap(
    validate(() => routesOf(contract, handlers)),
    // The consumer's runtime supplies what the handlers require.
    (routes) =>
      makeQueueConsumer(queue, (delivery) => dispatch(routes, delivery), options as ConsumerOptions, requeueCounts)
  )
