/** The methods that put a recorded entity on the broker. */
import type * as Effect from "effect/Effect"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import type { Binding, ExchangeDeclaration, QueueDeclaration } from "../state/topologyRecord.js"
import type { Arguments } from "../wire/methods.js"

export const declareExchange = (
  rawChannel: RawChannel,
  { name, ...rest }: ExchangeDeclaration,
  onDone: () => void
): Effect.Effect<void, CallError> => rawChannel.call("exchange.declare", { exchange: name, ...rest }, onDone)

export const declareQueue = <A>(
  rawChannel: RawChannel,
  { name, ...rest }: QueueDeclaration,
  onDone: (reply: Arguments<"queue.declare-ok">) => A
): Effect.Effect<A, CallError> =>
  rawChannel.call("queue.declare", { queue: name, ...rest }, (reply) => onDone(reply.args))

export const changeBinding = (
  rawChannel: RawChannel,
  change: "bind" | "unbind",
  { destination, destinationKind, source, ...rest }: Binding,
  onDone: () => void
): Effect.Effect<void, CallError> =>
  destinationKind === "queue"
    ? rawChannel.call(`queue.${change}`, { queue: destination, exchange: source, ...rest }, onDone)
    : rawChannel.call(`exchange.${change}`, { destination, source, ...rest }, onDone)
