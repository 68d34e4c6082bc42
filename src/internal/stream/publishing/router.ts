/** Hands each message to the sender of its stream, or of its partition. */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { interruptLater } from "#effect/fibers"
import { type ConnectionClosed, InvalidInput, type StreamFailed } from "../../../AmqpError.js"
import { LinkedList } from "../../data/linkedList.js"
import { hashKey } from "../../data/murmur3.js"
import { rootOf } from "../../errors/secrets.js"
import type { Completer, WindowSender } from "../../publishing/protocol.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { failedHere, withStreamOutcome } from "../raw/failures.js"
import type { Streams } from "../topology/operations.js"
import { queryRoute } from "../wire/commands.js"
import type { StreamPublisherSettings } from "./options.js"
import type { OutgoingMessage } from "./outgoingMessage.js"
import { StreamSender } from "./streamSender.js"

/** Beyond this many keys, the broker's answers are forgotten and asked for again. */
const MAX_KNOWN_KEYS = 10_000

export class Router implements WindowSender {
  readonly senders: ReadonlyMap<string, StreamSender>
  private readonly only: StreamSender | undefined
  private readonly known = new Map<string, string>()
  /** The first waits for the broker to tell its partition, and the others for it, which keeps their order. */
  private readonly unrouted = new LinkedList<OutgoingMessage>()
  private asking: Fiber.RuntimeFiber<void> | undefined = undefined

  constructor(
    private readonly connection: ManagedConnection,
    private readonly streams: Streams,
    private readonly settings: StreamPublisherSettings,
    private readonly completer: Completer
  ) {
    this.senders = new Map(
      streams.partitions.map((each) => [each, new StreamSender(connection, each, settings, completer)])
    )
    this.only = streams.isSuper ? undefined : this.senders.get(streams.name)
  }

  accept(message: OutgoingMessage): void {
    message.advance("accept")
    if (this.only !== undefined) return this.only.accept(message)
    this.unrouted.append(message)
    if (this.unrouted.size === 1) this.routeWaiting()
  }

  takeAtOnce(message: OutgoingMessage): boolean {
    if (this.only === undefined) return false
    this.accept(message)
    this.dispatch()
    return true
  }

  withdraw(message: OutgoingMessage): void {
    const sender = this.senders.get(message.routingKey)
    if (sender === undefined) this.unrouted.remove(message)
    else sender.withdraw(message)
  }

  dispatch(): void {
    this.routeWaiting()
    for (const sender of this.senders.values()) sender.dispatch()
  }

  close(): void {
    interruptLater(this.asking)
    for (const sender of this.senders.values()) sender.close()
  }

  private routeWaiting(): void {
    const { completer, streams, unrouted } = this
    for (let message = unrouted.first; message !== undefined && this.asking === undefined; message = unrouted.first) {
      let partition: string | undefined
      try {
        partition = this.partitionOf(message.key!)
      } catch (error) {
        completer.complete(message, new InvalidInput({ field: "routing", problem: `failed: ${rootOf(error).message}` }))
        completer.afterCompleting()
        continue
      }
      if (partition === undefined && this.settings.routing === "key") return this.ask(message.key!)
      const sender = this.senders.get(partition ?? "")
      if (sender === undefined)
        this.fail(
          message,
          failedHere(streams.name, "NoRoute", `the key leads to "${partition}", which is none of its partitions`)
        )
      else {
        unrouted.remove(message)
        message.routingKey = sender.stream
        sender.accept(message)
      }
    }
  }

  private partitionOf(key: string): string | undefined {
    const { partitions } = this.streams
    const { routing } = this.settings
    if (routing === "hash") return partitions[hashKey(key) % partitions.length]
    return routing === "key" ? this.known.get(key) : routing(key, partitions)
  }

  private ask(key: string): void {
    const { connection, known, streams } = this
    const route = connection.request("Route", (main) => main.call(queryRoute(streams.name, key)))
    const answered = Effect.map(Effect.either(route), (result) => {
      if (result._tag === "Right" && result.right.length === 1) {
        if (known.size >= MAX_KNOWN_KEYS) known.clear()
        known.set(key, result.right[0]!)
      } else {
        const error =
          result._tag === "Left"
            ? result.left
            : failedHere(
                streams.name,
                "NoRoute",
                `key "${key}" must be bound to one partition, but is to ${result.right.length}`
              )
        // After a timeout the messages that are still waiting ask again.
        if (error._tag === "StreamFailed" || error._tag === "ConnectionClosed") {
          for (const message of this.unrouted.toArray()) if (message.key === key) this.fail(message, error)
        }
      }
      this.asking = undefined
      this.dispatch()
    })
    this.asking = connection.background.fork(Effect.zipRight(Effect.yieldNow(), answered))
  }

  private fail(message: OutgoingMessage, error: StreamFailed | ConnectionClosed): void {
    this.completer.complete(message, withStreamOutcome(error, "NotSent"))
    this.completer.afterCompleting()
  }
}
