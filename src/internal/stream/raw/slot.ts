/** One publisher or subscription id on one socket. It ends with the socket, or when the broker drops what uses it. */
import type { ConnectionClosed, StreamFailed } from "../../../AmqpError.js"
import { consumerUpdateAnswerFrame, deletePublisher, type OffsetSpec, unsubscribe } from "../wire/commands.js"
import type { MemberFrame } from "../wire/parser.js"
import { failedHere } from "./failures.js"
import type { RawConnection } from "./rawConnection.js"

export type Role = "publisher" | "consumer"

export class Slot {
  /** Why it has ended. */
  lost: StreamFailed | ConnectionClosed | undefined = undefined
  onFrame: (frame: MemberFrame) => void = () => {}
  /** Does not run for `release`. */
  onLost: (cause: StreamFailed | ConnectionClosed) => void = () => {}
  /** The broker closes the connection if one of these stays unanswered for a minute. */
  private readonly unansweredUpdates = new Set<number>()

  constructor(
    readonly raw: RawConnection,
    readonly id: number,
    readonly role: Role,
    readonly stream: string
  ) {}

  receive(frame: MemberFrame): void {
    if (frame.name === "ConsumerUpdate") this.unansweredUpdates.add(frame.correlationId)
    if (this.lost === undefined) this.onFrame(frame)
    else this.answerUpdates()
  }

  answerUpdate(correlationId: number, from: OffsetSpec | undefined): void {
    if (this.unansweredUpdates.delete(correlationId)) this.raw.send(consumerUpdateAnswerFrame(correlationId, from))
  }

  lose(cause: StreamFailed | ConnectionClosed): void {
    if (this.end(cause)) this.onLost(cause)
  }

  release(): void {
    this.end(failedHere(this.stream, "ClosedByApplication", "it is no longer in use"))
  }

  /** The id is free only after the broker's answer, as frames for it can come until then. */
  private end(cause: StreamFailed | ConnectionClosed): boolean {
    if (this.lost !== undefined) return false
    this.lost = cause
    const { id, raw } = this
    raw.post(this.role === "publisher" ? deletePublisher(id) : unsubscribe(id), () => raw.free(this))
    this.answerUpdates()
    return true
  }

  private answerUpdates(): void {
    for (const correlationId of this.unansweredUpdates) this.answerUpdate(correlationId, undefined)
  }
}
