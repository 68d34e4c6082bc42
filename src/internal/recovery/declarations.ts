/** The methods that put a recorded entity on the broker. */
import type * as Effect from "effect/Effect"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { CallError } from "../link/Requests.js"
import type { Binding, ExchangeDeclaration, QueueDeclaration } from "../state/TopologyRecord.js"
import type { Arguments } from "../wire/methods.js"

export const declareExchange = (
  life: ChannelLife,
  { name, ...rest }: ExchangeDeclaration,
  onDone: () => void
): Effect.Effect<void, CallError> => life.call("exchange.declare", { exchange: name, ...rest }, onDone)

export const declareQueue = <A>(
  life: ChannelLife,
  { name, ...rest }: QueueDeclaration,
  onDone: (reply: Arguments<"queue.declare-ok">) => A
): Effect.Effect<A, CallError> => life.call("queue.declare", { queue: name, ...rest }, (reply) => onDone(reply.args))

export const changeBinding = (
  life: ChannelLife,
  change: "bind" | "unbind",
  { destination, destinationKind, source, ...rest }: Binding,
  onDone: () => void
): Effect.Effect<void, CallError> =>
  destinationKind === "queue"
    ? life.call(`queue.${change}`, { queue: destination, exchange: source, ...rest }, onDone)
    : life.call(`exchange.${change}`, { destination, source, ...rest }, onDone)
