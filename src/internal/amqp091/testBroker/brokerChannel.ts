/** The broker's end of one open channel: it answers each method, or throws a `Refusal`. */
import { DIRECT_REPLY_TO } from "../publishing/brokerRules.js"
import type { Frame } from "../wire/methodCodec.js"
import type { Arguments, MethodName, PartialArguments } from "../wire/methods.js"
import { Deliveries } from "./deliveries.js"
import { type Message, publishedMessage, routingKeys } from "./message.js"
import type { Peer } from "./peer.js"
import { ACK, type Queue } from "./queue.js"
import { preconditionFailed, Refusal, resource, unsupported } from "./refusal.js"
import { type BindingRequest, notFound, type VirtualHost } from "./virtualHost.js"

/** The form of the addresses that this broker gives out. */
const REPLY_ADDRESS = /^amq\.rabbitmq\.reply-to\.\d+$/

const notImplemented = (detail: string): Refusal => new Refusal("NOT_IMPLEMENTED", detail)

export class BrokerChannel {
  readonly deliveries: Deliveries
  private readonly host: VirtualHost
  private lastQueue: string | undefined
  /** The number of the latest publish, once confirms are on. */
  private sequence: number | undefined

  constructor(
    private readonly id: number,
    private readonly peer: Peer
  ) {
    this.host = peer.broker.host
    this.deliveries = new Deliveries(id, peer)
  }

  handle(frame: Frame): void {
    const { deliveries, host, peer } = this
    const reply = <Name extends MethodName>(name: Name, args: PartialArguments<Name>): void => {
      if (!("noWait" in frame.args && frame.args.noWait)) peer.send(this.id, name, args)
    }
    switch (frame.name) {
      case "exchange.declare":
        host.declareExchange(frame.args)
        return reply("exchange.declare-ok", {})
      case "exchange.delete":
        host.deleteExchange(frame.args)
        return reply("exchange.delete-ok", {})
      case "exchange.bind":
        host.bind({ ...frame.args, kind: "exchange" }, peer)
        return reply("exchange.bind-ok", {})
      case "exchange.unbind":
        host.unbind({ ...frame.args, kind: "exchange" }, peer)
        return reply("exchange.unbind-ok", {})

      case "queue.declare":
        return reply("queue.declare-ok", this.declareQueue(frame.args))
      case "queue.bind":
        host.bind(this.queueBinding(frame.args), peer)
        return reply("queue.bind-ok", {})
      case "queue.unbind":
        host.unbind(this.queueBinding(frame.args), peer)
        return reply("queue.unbind-ok", {})
      case "queue.purge":
        return reply("queue.purge-ok", { messageCount: this.queue(frame.args.queue).purge() })
      case "queue.delete": {
        const messageCount = host.deleteQueue({ ...frame.args, queue: this.queueName(frame.args.queue) }, peer)
        return reply("queue.delete-ok", { messageCount })
      }

      case "confirm.select":
        this.sequence ??= 0
        return reply("confirm.select-ok", {})
      case "basic.publish":
        return this.publish(frame)

      case "basic.qos":
        if (frame.args.prefetchSize !== 0) throw notImplemented(`prefetch_size!=0 (${frame.args.prefetchSize})`)
        if (frame.args.global) throw unsupported("a global prefetch")
        deliveries.prefetch = frame.args.prefetchCount
        return reply("basic.qos-ok", {})
      case "basic.consume":
        if (frame.args.queue === DIRECT_REPLY_TO) return deliveries.consumeReplies(frame.args)
        return deliveries.consume(this.queue(frame.args.queue), frame.args)
      case "basic.cancel":
        deliveries.cancel(frame.args.consumerTag)
        return reply("basic.cancel-ok", { consumerTag: frame.args.consumerTag })
      case "basic.get":
        return deliveries.get(this.queue(frame.args.queue), frame.args.noAck)
      case "basic.ack":
        return deliveries.settle(frame.args.deliveryTag, frame.args.multiple, ACK)
      case "basic.nack":
      case "basic.reject":
        return deliveries.settle(frame.args.deliveryTag, frame.name === "basic.nack" && frame.args.multiple, {
          outcome: frame.args.requeue ? "requeue" : "discard",
          isFailure: frame.name === "basic.reject"
        })
      case "basic.recover":
      case "basic.recover-async":
        if (!frame.args.requeue) throw notImplemented("requeue=false")
        if (frame.name === "basic.recover") reply("basic.recover-ok", {})
        return deliveries.requeueAll({ isFailure: false })

      case "channel.flow":
        if (!frame.args.active) throw notImplemented("active=false")
        return reply("channel.flow-ok", { active: true })
      case "tx.select":
      case "tx.commit":
      case "tx.rollback":
        throw unsupported("transactions")
      default:
        throw new Refusal("COMMAND_INVALID", "unimplemented method")
    }
  }

  /** An empty name stands for the queue that the channel declared last. */
  private queueName(name: string): string {
    if (name !== "") return name
    if (this.lastQueue === undefined) throw new Refusal("NOT_FOUND", "no previously declared queue")
    return this.lastQueue
  }

  private queue(name: string): Queue {
    return this.host.queue(this.queueName(name), this.peer)
  }

  private queueBinding({ arguments: args, exchange, queue, routingKey }: Arguments<"queue.unbind">): BindingRequest {
    const destination = this.queueName(queue)
    const key = queue === "" && routingKey === "" ? destination : routingKey
    return { source: exchange, kind: "queue", destination, routingKey: key, arguments: args }
  }

  private declareQueue(args: Arguments<"queue.declare">): Arguments<"queue.declare-ok"> {
    // Declaring a reply address is how a server asks whether the caller is still there.
    if (args.queue === DIRECT_REPLY_TO || args.queue.startsWith(`${DIRECT_REPLY_TO}.`)) {
      if (args.queue !== DIRECT_REPLY_TO && !this.host.replyAddresses.has(args.queue))
        throw notFound("queue", args.queue)
      return { queue: args.queue, messageCount: 0, consumerCount: 1 }
    }
    const queue = this.host.declareQueue(args, this.peer)
    this.lastQueue = queue.name
    return { queue: queue.name, messageCount: queue.ready.size, consumerCount: queue.reportedConsumerCount }
  }

  private publish(frame: Frame<"basic.publish">): void {
    const { exchange, immediate, mandatory } = frame.args
    if (immediate) throw notImplemented("immediate=true")
    if (exchange !== "" && this.host.exchange(exchange).declaration.internal) {
      throw new Refusal("ACCESS_REFUSED", `cannot publish to internal ${resource("exchange", exchange)}`)
    }
    const message = this.withReplyAddress(publishedMessage(frame, this.peer.user))
    if (this.sequence === undefined) return void this.distribute(message, mandatory)

    const { broker } = this.peer
    const isDoomed = broker.nacksToCome > 0
    if (isDoomed) broker.nacksToCome--
    const isTaken = !isDoomed && this.distribute(message, mandatory)
    this.peer.send(this.id, isTaken ? "basic.ack" : "basic.nack", { deliveryTag: ++this.sequence })
  }

  private withReplyAddress(message: Message): Message {
    if (message.properties.replyTo !== DIRECT_REPLY_TO) return message
    const replyTo = this.deliveries.replyAddress
    if (replyTo === undefined) throw preconditionFailed("fast reply consumer does not exist")
    return { ...message, properties: { ...message.properties, replyTo } }
  }

  /** Returns false if a queue refused the message. The others keep it all the same. */
  private distribute(message: Message, mandatory: boolean): boolean {
    const { exchange, routingKey } = message
    const queues = this.host.route(message)
    const keys = exchange === "" ? routingKeys(message) : []
    for (const key of keys) this.host.replyAddresses.get(key)?.(message)
    // A reply counts as routed even if its caller has gone.
    if (mandatory && queues.length === 0 && !keys.some((key) => REPLY_ADDRESS.test(key))) {
      this.peer.send(this.id, "basic.return", { replyCode: 312, replyText: "NO_ROUTE", exchange, routingKey }, message)
    }
    return queues.map((queue) => queue.enqueue(message)).every(Boolean)
  }
}

/** All consumers stop before anything is requeued, so that no message goes to one that is about to end. */
export const releaseChannels = (channels: ReadonlyArray<BrokerChannel>): void => {
  const queues = channels.flatMap(({ deliveries }) => deliveries.stopConsumers())
  for (const { deliveries } of channels) deliveries.requeueAll({ isFailure: true })
  for (const queue of queues) queue.advance()
}
