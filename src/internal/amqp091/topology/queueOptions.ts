/** The typed options of each kind of queue, and the arguments that they stand for. */
import type * as Duration from "effect/Duration"
import { type FieldValue, mergeTables, type Table } from "../../data/table.js"
import {
  checkChoice,
  checkGivenName,
  checkInteger,
  checkMillis,
  checkName,
  checkText,
  refuse
} from "../../errors/validate.js"
import { type Named, nameOf } from "../../topology/named.js"
import { ageArgument } from "../../topology/streams.js"
import type { QueueDeclaration } from "../state/topologyRecord.js"
import { MAX_TTL_MILLIS } from "../wire/protocol.js"
import { checkFlag, checkTable } from "./checks.js"

interface Common {
  /** Raw arguments. A typed option wins over the same argument here. */
  readonly arguments?: Table | undefined
  /** Which node of a cluster gets the queue, or its leader. A classic queue takes it from RabbitMQ 4.0 on. */
  readonly leaderLocator?: "client-local" | "balanced" | undefined
  /** The most bytes of bodies that it holds. */
  readonly maxLengthBytes?: number | undefined
}

interface Queueing extends Common {
  /** How long a message may wait. */
  readonly messageTtl?: Duration.DurationInput | undefined
  /** Deletes the queue when it has been unused for this long. */
  readonly expires?: Duration.DurationInput | undefined
  /** The most messages that it holds. */
  readonly maxLength?: number | undefined
  /** Where rejected, expired and dropped messages go. `""` is the nameless exchange. */
  readonly deadLetterExchange?: Named | undefined
  /** In place of the message's own. */
  readonly deadLetterRoutingKey?: string | undefined
  /** Delivers to one consumer at a time. */
  readonly singleActiveConsumer?: boolean | undefined
}

interface Classic extends Queueing {
  /**
   * Whether it survives a restart of the broker. Default `true`, or `false` with `exclusive`.
   * RabbitMQ 4.3 allows `false` only with `exclusive`.
   */
  readonly durable?: boolean | undefined
  /** Only this connection may use it, and it goes with the connection. */
  readonly exclusive?: boolean | undefined
  /** Deletes it when its last consumer has left. */
  readonly autoDelete?: boolean | undefined
  /** What happens at a length limit. The broker's default is `"drop-head"`, which loses the oldest message. */
  readonly overflow?: "drop-head" | "reject-publish" | "reject-publish-dlx" | undefined
  /** Turns priorities on, from 0 to this. */
  readonly maxPriority?: number | undefined
}

interface Replicated {
  readonly durable?: true | undefined
  /** How many nodes get a replica. */
  readonly initialReplicas?: number | undefined
}

interface Quorum extends Queueing, Replicated {
  /** What happens at a length limit. The broker's default is `"drop-head"`, which loses the oldest message. */
  readonly overflow?: "drop-head" | "reject-publish" | undefined
  /**
   * How often a message may come back before it is dead-lettered or dropped.
   * From RabbitMQ 4.0 on it is 20 by default, and -1 is no limit. On an older broker -1 is refused.
   */
  readonly deliveryLimit?: number | undefined
  /** `"at-least-once"` needs `overflow: "reject-publish"`. */
  readonly deadLetterStrategy?: "at-most-once" | "at-least-once" | undefined
  /** Holds a requeued message back for `min` times its delivery count, up to `max`. RabbitMQ before 4.3 ignores it. */
  readonly delayedRetry?:
    | {
        /** `"failed"` is a reject or a lost channel, and `"returned"` a nack. Default `"all"`. */
        readonly type?: "all" | "failed" | "returned" | "disabled" | undefined
        readonly min: Duration.DurationInput
        readonly max?: Duration.DurationInput | undefined
      }
    | undefined
}

interface Jms extends Quorum {
  /** The fields that a consumer's selector may use, or `["*"]` for all. */
  readonly selectorFields?: ReadonlyArray<string> | undefined
  readonly selectorFieldMaxBytes?: number | undefined
}

/** What a stream keeps, and where. */
export interface StreamSettings extends Common, Replicated {
  /** Drops segments that are older than this, in whole seconds. */
  readonly maxAge?: Duration.DurationInput | undefined
  readonly maxSegmentSizeBytes?: number | undefined
  /** The size of each chunk's Bloom filter, from 16 to 255. */
  readonly filterSizeBytes?: number | undefined
}

interface ByType {
  classic: Classic
  quorum: Quorum
  stream: StreamSettings
  delayed: Quorum
  jms: Jms
}

type Key = { [Type in keyof ByType]: keyof ByType[Type] }[keyof ByType]
type Only<Options> = Options & { readonly [Other in Exclude<Key, keyof Options>]?: undefined }
type Custom = Common & Pick<Classic, "autoDelete" | "durable" | "exclusive">

/** The queue types that have typed options. `delayed` and `jms` exist in Tanzu RabbitMQ only. */
export type QueueType = keyof ByType

/**
 * The options of a queue, by its type. Any other name is passed on as it is, and takes raw `arguments`.
 * With no type the broker's default applies.
 */
export type QueueOptions<Type extends string = "classic"> = {
  readonly type?: Type | undefined
} & (Type extends QueueType ? Only<ByType[Type]> : Only<Custom>)

/** The options of a temporary queue, which is classic and exclusive. */
export type TemporaryQueueOptions = Omit<Classic, "autoDelete" | "durable" | "exclusive" | "expires">

/** Every option at once, as the checks at run time see them. */
export type AnyQueueOptions = Omit<Jms & StreamSettings, "durable" | "overflow"> &
  Classic & { readonly type?: string | undefined }

type Convert<A> = (field: string, value: A) => FieldValue

const count =
  (min: number, max: number = Number.MAX_SAFE_INTEGER): Convert<number> =>
  (field, value) =>
    checkInteger(field, value, min, max)
const millis =
  (min: number): Convert<Duration.DurationInput> =>
  (field, value) =>
    checkInteger(field, Math.ceil(checkMillis(field, value, min)), min, MAX_TTL_MILLIS)
const oneOf =
  (...choices: ReadonlyArray<string>): Convert<string> =>
  (field, value) =>
    checkChoice(field, value, choices)
const texts: Convert<ReadonlyArray<string>> = (field, values) =>
  Array.isArray(values) ? values.map((each: string) => checkText(field, each)) : refuse(field, "must be an array")

const argumentsOf = (options: AnyQueueOptions): Table => {
  const table: Record<string, FieldValue> = {}
  const put = <A>(argument: string, field: string, value: A | undefined, convert: Convert<A>): void => {
    if (value !== undefined) table[argument] = convert(field, value)
  }
  const option = <Field extends keyof AnyQueueOptions>(
    argument: string,
    field: Field,
    convert: Convert<NonNullable<AnyQueueOptions[Field]>>
  ): void => put(argument, field, options[field] as NonNullable<AnyQueueOptions[Field]>, convert)

  const replicas = options.type === "stream" ? "x-initial-cluster-size" : "x-quorum-initial-group-size"
  option("x-queue-type", "type", checkGivenName)
  option("x-queue-leader-locator", "leaderLocator", oneOf("client-local", "balanced"))
  option("x-max-length-bytes", "maxLengthBytes", count(0))
  option("x-message-ttl", "messageTtl", millis(0))
  option("x-expires", "expires", millis(1))
  option("x-max-length", "maxLength", count(0))
  option("x-dead-letter-exchange", "deadLetterExchange", (field, exchange) => checkName(field, nameOf(exchange)))
  option("x-dead-letter-routing-key", "deadLetterRoutingKey", checkText)
  option("x-single-active-consumer", "singleActiveConsumer", checkFlag)
  option("x-overflow", "overflow", oneOf("drop-head", "reject-publish", "reject-publish-dlx"))
  option("x-max-priority", "maxPriority", count(1, 255))
  option(replicas, "initialReplicas", count(1))
  option("x-delivery-limit", "deliveryLimit", count(-1))
  option("x-dead-letter-strategy", "deadLetterStrategy", oneOf("at-most-once", "at-least-once"))
  option("x-selector-fields", "selectorFields", texts)
  option("x-selector-field-max-bytes", "selectorFieldMaxBytes", count(1))
  option("x-max-age", "maxAge", ageArgument)
  option("x-stream-max-segment-size-bytes", "maxSegmentSizeBytes", count(1))
  option("x-stream-filter-size-bytes", "filterSizeBytes", count(16, 255))
  if (options.delayedRetry !== undefined) {
    const { max, min, type = "all" } = options.delayedRetry
    put("x-delayed-retry-type", "delayedRetry.type", type, oneOf("all", "failed", "returned", "disabled"))
    table["x-delayed-retry-min"] = millis(1)("delayedRetry.min", min)
    put("x-delayed-retry-max", "delayedRetry.max", max, millis(Math.ceil(checkMillis("delayedRetry.min", min))))
  }
  return mergeTables(checkTable("arguments", options.arguments), table)
}

/** Throws `InvalidInput`. An empty name asks the broker for one. */
export const queueDeclaration = (name: string, options: AnyQueueOptions): QueueDeclaration => {
  const autoDelete = checkFlag("autoDelete", options.autoDelete ?? false)
  const exclusive = checkFlag("exclusive", options.exclusive ?? false)
  const durable = checkFlag("durable", options.durable ?? !exclusive)
  const table = argumentsOf(options)
  const type = table["x-queue-type"]
  if (type === "quorum" || type === "stream") {
    // Some brokers close the connection over these.
    const field = exclusive ? "exclusive" : autoDelete ? "autoDelete" : durable ? undefined : "durable"
    if (field !== undefined) refuse(field, `cannot be ${field !== "durable"} for a ${type} queue`)
    checkGivenName("name", name)
  }
  return { name: checkName("name", name), durable, exclusive, autoDelete, arguments: table }
}
