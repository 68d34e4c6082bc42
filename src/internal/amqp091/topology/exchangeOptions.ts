/** The typed options of exchanges and bindings. */
import { mergeTables, type Table } from "../../data/table.js"
import { checkChoice, checkGivenName, checkText } from "../../errors/validate.js"
import { type Named, nameOf } from "../../topology/named.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { Binding, ExchangeDeclaration } from "../state/topologyRecord.js"
import { checkFlag, checkTable } from "./checks.js"
import { queueRef } from "./queueRef.js"

/** The options of an exchange. */
export interface ExchangeOptions {
  /** Any other name is that of a plugin's type, such as `x-consistent-hash`. Default `"direct"`. */
  readonly type?: "direct" | "fanout" | "topic" | "headers" | (string & {}) | undefined
  /** Whether it survives a restart of the broker. Default `true`. */
  readonly durable?: boolean | undefined
  /** Deletes it when the last thing that was bound to it is unbound. */
  readonly autoDelete?: boolean | undefined
  /** Takes messages only from other exchanges. */
  readonly internal?: boolean | undefined
  /** Gets the messages that this one cannot route. */
  readonly alternateExchange?: Named | undefined
  /** Raw arguments. A typed option wins over the same argument here. */
  readonly arguments?: Table | undefined
}

/** What a binding matches. To unbind, give the same again. */
export interface BindingOptions {
  /** The key, or for a topic exchange the pattern. Default empty. */
  readonly routingKey?: string | undefined
  /** For a headers exchange: the headers to compare. */
  readonly headers?: Table | undefined
  /** How many of `headers` must be equal. Only the `-with-x` forms compare those that begin with `x-`. Default `"all"`. */
  readonly match?: "all" | "any" | "all-with-x" | "any-with-x" | undefined
  /** Raw arguments. */
  readonly arguments?: Table | undefined
}

/** Throws `InvalidInput`. */
export const exchangeName = (exchange: Named): string => checkGivenName("exchange", nameOf(exchange))

/** Throws `InvalidInput`. */
export const exchangeDeclaration = (name: string, options: ExchangeOptions): ExchangeDeclaration => {
  const { alternateExchange: alternate } = options
  return {
    name: checkGivenName("name", name),
    type: checkGivenName("type", options.type ?? "direct"),
    durable: checkFlag("durable", options.durable ?? true),
    autoDelete: checkFlag("autoDelete", options.autoDelete ?? false),
    internal: checkFlag("internal", options.internal ?? false),
    arguments: mergeTables(
      checkTable("arguments", options.arguments),
      alternate === undefined ? {} : { "alternate-exchange": checkGivenName("alternateExchange", nameOf(alternate)) }
    )
  }
}

/** Throws `InvalidInput`. The result follows the renaming of a queue. */
export const bindingOf = (
  connection: ManagedConnection,
  destinationKind: Binding["destinationKind"],
  destination: Named,
  source: Named,
  { arguments: raw, headers, match, routingKey = "" }: BindingOptions
): (() => Binding) => {
  const target = destinationKind === "queue" ? queueRef(connection, destination) : { name: exchangeName(destination) }
  const matching = match && { "x-match": checkChoice("match", match, ["all", "any", "all-with-x", "any-with-x"]) }
  const fixed = {
    source: exchangeName(source),
    destinationKind,
    routingKey: checkText("routingKey", routingKey),
    arguments: mergeTables(checkTable("arguments", raw), checkTable("headers", headers), matching)
  }
  return () => ({ ...fixed, destination: target.name })
}
