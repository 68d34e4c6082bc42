/** How a publishing window sends over an AMQP 0-9-1 channel. */
import type * as Effect from "effect/Effect"
import type { Outcome, PublishError } from "../../../AmqpError.js"
import type { Table } from "../../data/table.js"
import { channelClosedHere, withOutcome } from "../../errors/closed.js"
import { type Completed, completed, type Envelope, type Message } from "../../message/message.js"
import type { PendingPublish } from "../../publishing/pendingPublish.js"
import type { Completer, PublishProtocol } from "../../publishing/protocol.js"
import type { Endpoint } from "../../transport/pipe.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { MessageSender } from "./messageSender.js"
import type { PublisherSettings } from "./options.js"
import { OutgoingMessage } from "./outgoingMessage.js"
import { snapshotMessage } from "./snapshots.js"

export class ChannelProtocol implements PublishProtocol {
  readonly sender: MessageSender
  private readonly connection: ManagedConnection

  constructor(
    private readonly channel: ManagedChannel,
    private readonly settings: PublisherSettings,
    completer: Completer
  ) {
    this.connection = channel.connection
    this.sender = new MessageSender(channel, settings, completer)
  }

  get endpoint(): Endpoint {
    return this.connection.endpoint
  }

  get stallReason(): string | undefined {
    return this.connection.stallReason
  }

  get close(): Effect.Effect<void> {
    return this.channel.close
  }

  encode(
    pending: PendingPublish,
    index: number,
    message: Message,
    context: Table | undefined,
    copiesNow: boolean
  ): OutgoingMessage {
    const { defaults } = this.settings
    const whole = defaults === undefined && context === undefined ? message : completed(message, defaults, context)
    return new OutgoingMessage(pending, index, whole, this.connection, copiesNow)
  }

  snapshot(message: Message): Message {
    return snapshotMessage(message)
  }

  copy(message: Message, defaults?: Envelope): Completed {
    return completed(message, defaults)
  }

  routeOf(message: Message | undefined): Envelope {
    const { defaults } = this.settings
    return {
      exchange: message?.exchange ?? defaults?.exchange,
      routingKey: message?.routingKey ?? defaults?.routingKey
    }
  }

  endedByApplication(why: string, outcome: Outcome): PublishError {
    return withOutcome(channelClosedHere("ClosedByApplication", why), outcome)
  }
}
