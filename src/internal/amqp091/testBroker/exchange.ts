/** One exchange, and the bindings that start at it. */
import { isDeepStrictEqual } from "node:util"
import type { Table } from "../../data/table.js"
import { checkHeadersBinding, checkTopicBinding, matchesHeaders, matchesTopic } from "./matching.js"
import { type Message, routingKeys } from "./message.js"
import type { Queue } from "./queue.js"
import { preconditionFailed, resource, unsupported } from "./refusal.js"
import { checkEquivalent, checkSupported, typeOf } from "./tables.js"

export interface Binding {
  readonly destination: Queue | Exchange
  readonly routingKey: string
  readonly arguments: Table
}

export interface ExchangeDeclaration {
  readonly type: string
  readonly durable: boolean
  readonly autoDelete: boolean
  readonly internal: boolean
  readonly arguments: Table
}

type Matcher = (binding: Binding, message: Message) => boolean

const matchers: ReadonlyMap<string, Matcher> = new Map<string, Matcher>([
  ["direct", (binding, message) => routingKeys(message).includes(binding.routingKey)],
  ["fanout", () => true],
  ["topic", (binding, message) => routingKeys(message).some((key) => matchesTopic(binding.routingKey, key))],
  ["headers", (binding, message) => matchesHeaders(binding.arguments, message.properties.headers)]
])

const ALTERNATE = "alternate-exchange"

const comparable = ({ arguments: args, autoDelete, durable, internal, type }: ExchangeDeclaration): Table => ({
  type,
  durable,
  auto_delete: autoDelete,
  internal,
  [ALTERNATE]: args[ALTERNATE]
})

export const sameBinding = (left: Binding, right: Binding): boolean =>
  left.destination === right.destination &&
  left.routingKey === right.routingKey &&
  isDeepStrictEqual(left.arguments, right.arguments)

export class Exchange {
  bindings: ReadonlyArray<Binding> = []
  /** Where a message goes that no binding takes. */
  readonly alternate: string | undefined
  private readonly matches: Matcher

  /** Refuses a declaration that is invalid or not supported. */
  constructor(
    readonly name: string,
    readonly declaration: ExchangeDeclaration
  ) {
    const { arguments: args, type } = declaration
    const matches = matchers.get(type)
    if (matches === undefined) throw unsupported(`exchanges of type '${type}'`)
    checkSupported("exchange", args, [])
    const alternate = args[ALTERNATE]
    if (alternate !== undefined && typeof alternate !== "string") {
      const subject = resource("exchange", name)
      throw preconditionFailed(`invalid type '${typeOf(args, ALTERNATE)}' for arg '${ALTERNATE}' in ${subject}`)
    }
    this.matches = matches
    this.alternate = alternate
  }

  checkRedeclaration(received: ExchangeDeclaration): void {
    const current = comparable(this.declaration)
    checkEquivalent(resource("exchange", this.name), Object.keys(current), comparable(received), current)
  }

  bind(binding: Binding): void {
    if (this.declaration.type === "headers") checkHeadersBinding(binding.arguments)
    if (this.declaration.type === "topic") checkTopicBinding(binding.routingKey)
    if (!this.bindings.some((other) => sameBinding(other, binding))) this.bindings = [...this.bindings, binding]
  }

  destinations(message: Message): Array<Queue | Exchange> {
    return this.bindings.filter((binding) => this.matches(binding, message)).map((binding) => binding.destination)
  }
}
