/** The flags and arguments of `queue.declare`, checked and turned into what a queue acts on. */
import { mergeTables, type Table } from "../../data/table.js"
import type { Arguments } from "../wire/methods.js"
import { MAX_TTL_MILLIS } from "../wire/protocol.js"
import type { DeadLetterRoute } from "./message.js"
import { deprecated, preconditionFailed, resource, unsupported } from "./refusal.js"
import { checkEquivalent, checkSupported, readInteger, show, typeOf } from "./tables.js"

const overflows = ["drop-head", "reject-publish", "reject-publish-dlx"] as const
const leaderLocators = ["client-local", "balanced", "random", "least-leaders"]

/** A limit that was not set is `Infinity`. */
export interface QueueSettings {
  readonly isQuorum: boolean
  readonly autoDelete: boolean
  readonly messageTtl: number
  readonly expires: number
  readonly maxLength: number
  readonly maxBytes: number
  readonly deliveryLimit: number
  readonly overflow: (typeof overflows)[number]
  readonly singleActiveConsumer: boolean
  readonly deadLetterRoute: DeadLetterRoute | undefined
  /** Whether a dead letter is kept until its destination takes it. */
  readonly keepsDeadLetters: boolean
}

type Declaration = Arguments<"queue.declare">

const DEFAULT_DELIVERY_LIMIT = 20

// Those that only say how or where messages are stored are accepted too, since no client can tell their effect.
const classicOnly = ["x-queue-mode", "x-queue-version", "x-queue-master-locator"]
const quorumOnly = [
  "x-delivery-limit",
  "x-dead-letter-strategy",
  "x-quorum-initial-group-size",
  "x-quorum-target-group-size",
  "x-max-in-memory-length",
  "x-max-in-memory-bytes"
]
const supported = [
  "x-queue-type",
  "x-expires",
  "x-message-ttl",
  "x-dead-letter-exchange",
  "x-dead-letter-routing-key",
  "x-max-length",
  "x-max-length-bytes",
  "x-overflow",
  "x-single-active-consumer",
  "x-queue-leader-locator",
  ...classicOnly,
  ...quorumOnly
]

class ArgumentReader {
  constructor(
    private readonly subject: string,
    private readonly args: Table
  ) {}

  invalid(key: string, problem: string): Error {
    return preconditionFailed(`invalid arg '${key}' for ${this.subject}: ${problem}`)
  }

  integer(key: string): number | undefined {
    if (this.args[key] === undefined) return undefined
    const value = readInteger(this.args, key)
    if (typeof value === "string") throw this.invalid(key, value)
    return value
  }

  limit(key: string, max = Infinity): number {
    const value = this.integer(key)
    if (value === undefined) return Infinity
    if (value < 0) throw this.invalid(key, `{value_negative,${value}}`)
    if (value > max) throw this.invalid(key, `{value_too_large,${value}}`)
    return value
  }

  text(key: string): string | undefined {
    const value = this.args[key]
    if (value === undefined || typeof value === "string") return value
    throw preconditionFailed(`invalid type '${typeOf(this.args, key)}' for arg '${key}' in ${this.subject}`)
  }

  choice<const A extends string>(key: string, choices: ReadonlyArray<A>, problem: string): A | undefined {
    const value = this.text(key)
    const choice = choices.find((choice) => choice === value)
    if (value !== choice) throw this.invalid(key, problem)
    return choice
  }

  flag(key: string): boolean {
    const value = this.args[key] ?? false
    if (typeof value === "boolean") return value
    throw this.invalid(key, `{unacceptable_type,${typeOf(this.args, key)}}`)
  }
}

const checkQuorumFlags = (subject: string, { autoDelete, durable, exclusive, queue }: Declaration): void => {
  if (queue === "") throw preconditionFailed("Cannot declare a server-named queue for type rabbit_quorum_queue")
  const property = autoDelete ? "auto-delete" : exclusive ? "exclusive-owner" : durable ? undefined : "non-durable"
  if (property !== undefined) throw preconditionFailed(`invalid property '${property}' for ${subject}`)
}

/** Returns the type, once the flags and the names of the arguments suit it. */
const checkType = (subject: string, declaration: Declaration): "classic" | "quorum" => {
  const args = declaration.arguments
  const type = args["x-queue-type"] ?? "classic"
  if (type !== "classic" && type !== "quorum") throw unsupported(`${show(type)} queues`)
  if (args["x-max-priority"] !== undefined) throw unsupported("priority queues (x-max-priority)")
  checkSupported("queue", args, supported)
  const misplaced = (type === "quorum" ? classicOnly : quorumOnly).find((key) => args[key] !== undefined)
  if (misplaced !== undefined) {
    throw preconditionFailed(`invalid arg '${misplaced}' for ${subject} of queue type rabbit_${type}_queue`)
  }
  if (type === "quorum") checkQuorumFlags(subject, declaration)
  if (!declaration.durable && !declaration.exclusive) throw deprecated("transient_nonexcl_queues")
  if (args["x-queue-master-locator"] !== undefined) throw deprecated("queue_master_locator")
  return type
}

export const readQueueSettings = (name: string, declaration: Declaration): QueueSettings => {
  const subject = resource("queue", name)
  const isQuorum = checkType(subject, declaration) === "quorum"
  const read = new ArgumentReader(subject, declaration.arguments)

  read.choice("x-queue-leader-locator", leaderLocators, "invalid_queue_locator_arg")
  const version = read.integer("x-queue-version") ?? 2
  if (version !== 2) throw read.invalid("x-queue-version", `"unsupported queue version '${version}'"`)
  const expires = read.limit("x-expires", MAX_TTL_MILLIS)
  if (expires === 0) throw read.invalid("x-expires", "{value_zero,0}")
  const exchange = read.text("x-dead-letter-exchange")
  const routingKey = read.text("x-dead-letter-routing-key")
  if (exchange === undefined && routingKey !== undefined) {
    throw read.invalid("x-dead-letter-routing-key", "routing_key_but_no_dlx_defined")
  }
  if (Buffer.byteLength(routingKey ?? "") > 255) throw unsupported("a dead-letter routing key of over 255 bytes")
  const overflow = read.choice("x-overflow", overflows, "invalid_overflow") ?? "drop-head"
  const strategy = read.choice("x-dead-letter-strategy", ["at-most-once", "at-least-once"], "invalid_dlx_strategy")
  const deliveryLimit = isQuorum ? (read.integer("x-delivery-limit") ?? DEFAULT_DELIVERY_LIMIT) : Infinity

  return {
    isQuorum,
    autoDelete: declaration.autoDelete,
    messageTtl: read.limit("x-message-ttl", MAX_TTL_MILLIS),
    expires,
    maxLength: read.limit("x-max-length"),
    maxBytes: read.limit("x-max-length-bytes"),
    deliveryLimit: deliveryLimit < 0 ? Infinity : deliveryLimit,
    singleActiveConsumer: read.flag("x-single-active-consumer"),
    deadLetterRoute: exchange === undefined ? undefined : { exchange, routingKey },
    // RabbitMQ falls back in both cases, and only logs a warning.
    overflow: isQuorum && overflow === "reject-publish-dlx" ? "drop-head" : overflow,
    keepsDeadLetters: strategy === "at-least-once" && overflow === "reject-publish"
  }
}

/** An exclusive queue is never durable, and a missing type is the classic one. */
const comparable = ({ arguments: args, autoDelete, durable, exclusive }: Declaration): Table =>
  mergeTables({ "x-queue-type": "classic" }, args, { durable: durable && !exclusive, auto_delete: autoDelete })

export const checkRedeclaration = (name: string, received: Declaration, current: Declaration): void => {
  const keys = ["durable", "auto_delete", ...supported]
  checkEquivalent(resource("queue", name), keys, comparable(received), comparable(current))
  // It may still carry an argument that is not supported.
  readQueueSettings(name, received)
}
