/**
 * One raw channel, from `channel.open` to `channel.close-ok`. Its requests, delivery tags and confirm numbers
 * die with it. Its number is used again only when both sides are done with it.
 */
import * as Effect from "effect/Effect"
import type { ChannelClosed } from "../../../AmqpError.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { channelClosedHere, type Closed } from "../../errors/closed.js"
import { encodeMethod, type Frame } from "../wire/methodCodec.js"
import type { PartialArguments } from "../wire/methods.js"
import { countsNacks } from "./brokerVersion.js"
import { ChannelDeliveries } from "./channelDeliveries.js"
import { ChannelWriter, type Content, type ContentSource } from "./channelWriter.js"
import { channelClosedByBroker } from "./closeErrors.js"
import type { RawConnection } from "./rawConnection.js"
import { type CallError, type Reply, type RequestName, Requests } from "./requests.js"

/** Whoever publishes on this raw channel. */
export interface Sender extends ContentSource {
  confirm(number: number, multiple: boolean, isAck: boolean): void
  returned(frame: Frame<"basic.return">): void
}

const MAX_UNSENT_ANSWERS = 1024

const ignoreReply = (): void => {}

export class RawChannel {
  readonly deliveries: ChannelDeliveries
  readonly requests: Requests
  /** Set as soon as the raw channel is of no more use. */
  closed: Closed | undefined = undefined
  /** Whether the closing handshake is over too. */
  isFinished = false
  /** Whether the broker has stopped this channel's messages with `channel.flow`. */
  isPaused = false

  private readonly channelWriter: ChannelWriter
  private readonly observers = new Set<(closed: Closed) => void>()
  private sender: Sender | undefined = undefined
  private awaitsCloseOk = false

  constructor(
    readonly rawConnection: RawConnection,
    readonly number: number
  ) {
    const { background, frameMax, settings } = rawConnection
    this.channelWriter = new ChannelWriter(rawConnection.writer, number, frameMax)
    this.channelWriter.acks = this.deliveries = new ChannelDeliveries(
      background,
      this.channelWriter,
      number,
      () => (rawConnection.hasDoneWork = true)
    )
    this.requests = new Requests({
      channel: number,
      frameMax,
      background,
      timeoutMillis: settings.requestTimeoutMillis,
      send: (frame) => this.channelWriter.send(frame),
      onOverdue: (name) => {
        if (rawConnection.isStalled) return false
        this.close(channelClosedHere("Unresponsive", `The broker did not answer ${name}, so the channel was closed`))
        return true
      }
    })
  }

  call<Name extends RequestName>(name: Name, args: PartialArguments<Name>): Effect.Effect<void, CallError>
  call<Name extends RequestName, A>(
    name: Name,
    args: PartialArguments<Name>,
    onReply: (reply: Reply<Name>) => A
  ): Effect.Effect<A, CallError>
  call<Name extends RequestName>(
    name: Name,
    args: PartialArguments<Name>,
    onReply: (reply: Reply<Name>) => unknown = ignoreReply
  ): Effect.Effect<unknown, CallError> {
    return this.requests.call(name, args, onReply)
  }

  /** Returns how to stop observing. The raw channel must be open. */
  onClosed(observer: (closed: Closed) => void): () => void {
    this.observers.add(observer)
    return () => this.observers.delete(observer)
  }

  setSender(sender: Sender): void {
    this.sender = sender
    this.channelWriter.source = {
      next: (): Content | undefined =>
        this.isPaused || this.rawConnection.blockedByBroker !== undefined ? undefined : sender.next()
    }
  }

  /** Call when there may be messages to send. */
  wake(): void {
    this.channelWriter.wake()
  }

  receive(frame: Frame): void {
    if (this.closed !== undefined) return this.receiveWhileClosing(frame)
    switch (frame.name) {
      case "basic.deliver":
        return this.deliveries.deliver(frame)
      case "basic.ack":
      case "basic.nack":
        this.rawConnection.hasDoneWork ||= frame.name === "basic.ack"
        return this.requireSender(frame).confirm(
          frame.args.deliveryTag,
          frame.args.multiple,
          frame.name === "basic.ack"
        )
      case "basic.return":
        return this.requireSender(frame).returned(frame)
      case "basic.cancel":
        return this.deliveries.receivers.get(frame.args.consumerTag)?.cancelledByBroker()
      case "channel.flow":
        this.isPaused = !frame.args.active
        this.answer(encodeMethod(this.number, "channel.flow-ok", frame.args))
        return this.rawConnection.reviewFlow()
      case "channel.close":
        this.end(channelClosedByBroker(frame.args))
        return this.receiveWhileClosing(frame)
      default:
        return this.requests.receive(frame)
    }
  }

  /** Sends the acks that are due, then closes. The broker takes back what is unsettled. */
  close(reason: ChannelClosed = channelClosedHere("ClosedByApplication", "The channel was closed")): void {
    if (this.closed !== undefined) return
    this.deliveries.sendAcks()
    if (this.deliveries.receivers.size === 0) this.nackOutstanding()
    this.awaitsCloseOk = true
    this.channelWriter.send(encodeMethod(this.number, "channel.close", { replyCode: 200 }))
    this.end(reason)
  }

  /** With its consumers cancelled first, what is unsettled can go back with a nack and is not delivered here again. */
  cancelAndClose(): void {
    if (this.closed !== undefined) return
    for (const consumerTag of this.deliveries.receivers.keys()) {
      this.channelWriter.send(encodeMethod(this.number, "basic.cancel", { consumerTag, noWait: true }))
    }
    this.deliveries.receivers.clear()
    this.close()
  }

  /** Closes it to undo what is under way. Unlike after `close`, its consumers resume on the next raw channel. */
  abandon(): void {
    this.close(channelClosedHere("Other", "The channel was replaced, to undo an operation that did not finish"))
  }

  /** Closes, and waits within the raw connection's deadline until the broker has seen all that was sent. */
  get closeAndWait(): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.close()
      return this.rawConnection.awaitClosingStep(() => this.isFinished)
    })
  }

  connectionEnded(closed: Closed): void {
    this.isFinished = true
    if (this.closed === undefined) this.end(closed)
    this.channelWriter.abort()
  }

  /** A close counts towards the delivery limit of each message that it returns. From RabbitMQ 4.3 on, a nack does not. */
  private nackOutstanding(): void {
    if (this.deliveries.ledger.size === 0 || countsNacks(this.rawConnection)) return
    this.channelWriter.send(encodeMethod(this.number, "basic.nack", { deliveryTag: 0, multiple: true, requeue: true }))
  }

  /**
   * Replies to a method from the broker. Unsent replies are limited, or a peer that never reads would exhaust memory.
   */
  private answer(frame: Uint8Array): void {
    if (this.channelWriter.backlog >= MAX_UNSENT_ANSWERS)
      throw new ProtocolError(`channel ${this.number} is being flooded`)
    this.channelWriter.send(frame)
  }

  private requireSender(frame: Frame): Sender {
    if (this.sender !== undefined) return this.sender
    throw new ProtocolError(`${frame.name} came on channel ${this.number}, which has published nothing`)
  }

  /** Both sides may close at once. Then each answers the other, and the raw channel ends when both answers are through. */
  private receiveWhileClosing(frame: Frame): void {
    if (frame.name === "channel.close") this.answer(encodeMethod(this.number, "channel.close-ok", {}))
    else if (frame.name === "channel.close-ok") this.awaitsCloseOk = false
    else return
    if (this.awaitsCloseOk) return
    this.channelWriter.onDrained = () => {
      this.channelWriter.onDrained = undefined
      this.isFinished = true
      this.rawConnection.forget(this)
    }
    this.channelWriter.wake()
  }

  private end(closed: Closed): void {
    this.closed = closed
    this.channelWriter.source = this.sender = undefined
    this.deliveries.forget()
    this.deliveries.receivers.clear()
    this.requests.fail(closed)
    for (const observer of [...this.observers]) observer(closed)
    this.observers.clear()
    if (this.isPaused) {
      this.isPaused = false
      this.rawConnection.reviewFlow()
    }
    this.rawConnection.changes.notify()
  }
}
