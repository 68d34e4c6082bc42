/** A contract, and its topology. */
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { AnySchema } from "#effect/json"
import type { RequestError } from "../../../AmqpError.js"
import { checkText, refuse, validate } from "../../errors/validate.js"
import type { Format } from "../../message/codec.js"
import { type Queue, queueHandle, sharedOperations } from "../handles.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { ExchangeOptions } from "../topology/exchangeOptions.js"
import { declareQueueOn } from "../topology/operations.js"
import type { QueueOptions } from "../topology/queueOptions.js"
import { sharedTopologyChannel } from "../topology/topologyChannel.js"

/** A schema for each routing key. */
export interface Schemas {
  readonly [routingKey: string]: AnySchema
}

/** The options of a contract's exchange, which is always a topic exchange. */
export type ContractExchangeOptions = Omit<ExchangeOptions, "type">

/** The options of a contract's queue, which is always a quorum queue. */
export type ContractQueueOptions = Omit<QueueOptions<"quorum">, "type">

/** A topic exchange, and the messages that go through it. It can stand wherever an exchange is asked for. */
export interface Contract<S extends Schemas> {
  /** The name of the exchange. */
  readonly name: string
  readonly schemas: S
  readonly exchangeOptions: ContractExchangeOptions
}

/** The public types tie each value and service to its key. */
export type AnyFormat = Format<unknown, unknown, never>

/** Throws `InvalidInput`, for callers without types. */
export const formatOf = ({ name, schemas }: Contract<Schemas>, key: string): AnyFormat =>
  Object.hasOwn(schemas, key)
    ? (schemas[key] as unknown as AnyFormat)
    : refuse("routingKey", `"${key}" is not in contract "${name}", which has: ${Object.keys(schemas).join(", ")}`)

const checkSchemas = ({ schemas }: Contract<Schemas>): void => {
  for (const [key, schema] of Object.entries(schemas)) {
    const field = `schemas["${key}"]`
    if (!Schema.isSchema(schema)) refuse(field, "must be a Schema")
    if (/(^|\.)[*#](\.|$)/.test(checkText(field, key)))
      refuse(field, "must have a routing key, not a pattern with * or #")
  }
}

export const declareExchange = (
  connection: ManagedConnection,
  contract: Contract<Schemas>
): Effect.Effect<void, RequestError> =>
  Effect.flatMap(
    validate(() => checkSchemas(contract)),
    () => sharedOperations(connection).declareExchange(contract.name, { ...contract.exchangeOptions, type: "topic" })
  )

export const declareQueue = (
  connection: ManagedConnection,
  contract: Contract<Schemas>,
  name: string,
  keys: ReadonlyArray<string>,
  options: ContractQueueOptions | undefined
): Effect.Effect<Queue, RequestError> =>
  Effect.gen(function* () {
    yield* validate(() => keys.forEach((key) => formatOf(contract, key)))
    yield* declareExchange(connection, contract)
    const declared = yield* declareQueueOn(sharedTopologyChannel(connection), name, { ...options, type: "quorum" })
    const queue = queueHandle(connection, declared.queue)
    for (const routingKey of keys) yield* queue.bind(contract, { routingKey })
    return queue
  })
