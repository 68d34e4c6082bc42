/** How a publishing window sends over the stream protocol. */
import * as Effect from "effect/Effect"
import type { Outcome, StreamPublishError } from "../../../AmqpError.js"
import type { Table } from "../../data/table.js"
import { checkText, refuse } from "../../errors/validate.js"
import { bytesOf, type Completed, type Envelope } from "../../message/message.js"
import type { PendingPublish } from "../../publishing/pendingPublish.js"
import type { Completer, PublishProtocol } from "../../publishing/protocol.js"
import { snapshotBytes } from "../../publishing/snapshotBytes.js"
import type { Endpoint } from "../../transport/pipe.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { fromValue, toValue } from "../message/headerValues.js"
import { completedForStream, type StreamMessage } from "../message/streamMessage.js"
import { failedHere, supports, unsupported, withStreamOutcome } from "../raw/failures.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { Streams } from "../topology/operations.js"
import type { StreamPublisherSettings } from "./options.js"
import { type EncodeRules, OutgoingMessage } from "./outgoingMessage.js"
import { Router } from "./router.js"

/** Headers are copied by way of their wire values, which holds for nested ones too. */
const snapshotHeaders = (headers: Table): Table => fromValue(toValue("headers", headers)) as Table

export class StreamProtocol implements PublishProtocol {
  readonly sender: Router
  private rules: EncodeRules
  /** The main socket that the rules were read from. */
  private rulesFrom: RawConnection

  constructor(
    private readonly connection: ManagedConnection,
    private readonly streams: Streams,
    private readonly settings: StreamPublisherSettings,
    completer: Completer
  ) {
    this.sender = new Router(connection, streams, settings, completer)
    this.rules = this.rulesOf((this.rulesFrom = connection.main))
  }

  get endpoint(): Endpoint {
    return this.connection.endpoint
  }

  get stallReason(): string | undefined {
    const detached = [...this.sender.senders.values()].find(({ attachment }) => attachment.error !== undefined)
    return detached?.attachment.error?.message ?? "The broker may have a disk alarm, or the stream too few replicas"
  }

  get close(): Effect.Effect<void> {
    return Effect.sync(() => this.sender.close())
  }

  encode(
    pending: PendingPublish,
    index: number,
    given: StreamMessage,
    context: Table | undefined,
    copiesNow: boolean
  ): OutgoingMessage {
    const { main } = this.connection
    const { defaults, name } = this.settings
    if (main !== this.rulesFrom) this.rules = this.rulesOf((this.rulesFrom = main))
    const message =
      defaults === undefined && context === undefined ? given : completedForStream(given, defaults, context)
    if (message.publishingId !== undefined && name === undefined)
      refuse("publishingId", "needs a publisher with a name")
    if (message.filterValue !== undefined && !this.rules.canFilter) {
      refuse("filterValue", `cannot be sent: ${unsupported(main.version, "filtering", "").message}`)
    }
    if (this.streams.isSuper && typeof message.key !== "string")
      refuse("key", "must be a string, which picks the partition of a super stream")
    if (this.streams.isSuper && this.settings.routing === "key") checkText("key", message.key!)
    return new OutgoingMessage(pending, index, message, this.rules, copiesNow)
  }

  snapshot(message: StreamMessage): StreamMessage {
    try {
      const copy = completedForStream(message)
      const bytes = bytesOf(copy.body)
      if (bytes !== undefined) copy.body = snapshotBytes(bytes)
      if (copy.headers !== undefined) copy.headers = snapshotHeaders(copy.headers)
      if (copy.timestamp instanceof Date) copy.timestamp = new Date(copy.timestamp)
      return copy
    } catch {
      return message
    }
  }

  copy(message: StreamMessage, defaults?: Envelope): Completed {
    return completedForStream(message, defaults) as unknown as Completed
  }

  routeOf(): Envelope {
    return { routingKey: this.streams.name }
  }

  endedByApplication(why: string, outcome: Outcome): StreamPublishError {
    return withStreamOutcome(failedHere(this.streams.name, "ClosedByApplication", why), outcome)
  }

  private rulesOf({ negotiated, version }: RawConnection): EncodeRules {
    return {
      stream: this.streams.name,
      frameMax: negotiated.frameMax,
      isOldForm: !supports(version, "today's form of messages"),
      canFilter: supports(version, "filtering")
    }
  }
}
