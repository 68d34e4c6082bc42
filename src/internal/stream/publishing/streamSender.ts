/**
 * Takes the messages of one stream to its leader, and brings back what became of each. After a loss it sends the
 * unconfirmed entries again, in their order and with their ids, before any new one.
 */
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { interruptLater } from "#effect/fibers"
import type { ConnectionClosed, Outcome, StreamFailed } from "../../../AmqpError.js"
import type { WriteBuffer } from "../../bytes/writeBuffer.js"
import { Deque } from "../../data/deque.js"
import type { Completer } from "../../publishing/protocol.js"
import type { FrameSource } from "../../transport/socketWriter.js"
import { type AttachError, Attachment } from "../managed/attachment.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import { failedHere, refusalOf, withStreamOutcome } from "../raw/failures.js"
import type { CallError } from "../raw/rawConnection.js"
import type { Slot } from "../raw/slot.js"
import { Unconfirmed } from "../state/unconfirmed.js"
import { declarePublisher, queryPublisherSequence } from "../wire/commands.js"
import type { MemberFrame } from "../wire/parser.js"
import { CODE, PUBLISH_OVERHEAD } from "../wire/protocol.js"
import { type Entry, entrySize, PublishFrames } from "./entries.js"
import { EntryMaker } from "./entryMaker.js"
import type { StreamPublisherSettings } from "./options.js"
import type { OutgoingMessage } from "./outgoingMessage.js"

/** An entry whose messages have timed out stays until the broker answers. Beyond this many, the slot is replaced. */
const UNANSWERED_SLACK = 4096

export class StreamSender {
  readonly attachment: Attachment
  private readonly entries: EntryMaker
  private readonly unconfirmed = new Unconfirmed<Entry>()
  private readonly toResend = new Deque<Entry>()
  /** Set while the broker takes its messages. */
  private slot: Slot | undefined = undefined
  /** One for each slot: a source may still be waiting in the writer of a socket that has ended. */
  private source: FrameSource | undefined = undefined
  private attaching: Fiber.RuntimeFiber<void> | undefined = undefined
  private hasAttached = false
  private isClosed = false

  constructor(
    private readonly connection: ManagedConnection,
    readonly stream: string,
    private readonly settings: StreamPublisherSettings,
    private readonly completer: Completer
  ) {
    this.entries = new EntryMaker(settings, completer)
    this.attachment = new Attachment(connection, "publisher", stream, (cause) => this.lost(cause))
  }

  get attach(): Effect.Effect<void, AttachError> {
    return Effect.flatMap(
      this.attachment.attach<never>((slot) => this.declare(slot)),
      (slot) => (slot.lost === undefined ? Effect.sync(() => this.attached(slot)) : Effect.suspend(() => this.attach))
    )
  }

  accept(message: OutgoingMessage): void {
    this.entries.ready.append(message)
  }

  withdraw(message: OutgoingMessage): void {
    this.entries.ready.remove(message)
  }

  dispatch(): void {
    const { slot } = this
    if (this.entries.ready.size + this.toResend.size === 0) return
    if (slot === undefined) return this.attachLater()
    if (this.unconfirmed.size <= this.settings.maxInFlight + UNANSWERED_SLACK) return slot.raw.writer.wake(this.source!)
    slot.lose(failedHere(this.stream, "Unavailable", "the broker has stopped confirming"))
  }

  close(): void {
    this.isClosed = true
    this.slot = undefined
    interruptLater(this.attaching)
    this.attachment.release()
  }

  private declare(slot: Slot): Effect.Effect<void, CallError> {
    const { settings, stream } = this
    return Effect.gen(this, function* () {
      yield* slot.raw.call(declarePublisher(slot.id, settings.name ?? "", stream))
      if (settings.name === undefined) return
      const sequence = yield* slot.raw.call(queryPublisherSequence(settings.name, stream))
      if (!Number.isSafeInteger(sequence + 1)) {
        return yield* failedHere(
          stream,
          "Unsupported",
          `the publishing ids of "${settings.name}" are beyond 2^53. Use another name`
        )
      }
      if (this.entries.ids.restart(sequence) && this.hasAttached) {
        yield* Effect.logError(
          `Another publisher of stream "${stream}" has the name "${settings.name}" too. The broker drops messages of each as duplicates of the other's`
        )
      }
    })
  }

  private attached(slot: Slot): void {
    if (this.isClosed) return slot.release()
    this.hasAttached = true
    // A refusal can wake a caller that publishes, so nothing is sent until the list is complete.
    for (const entry of this.unconfirmed.toArray()) {
      if (entry.messages.some(({ stage }) => stage !== "done") && this.entries.reclaim(entry)) this.toResend.push(entry)
      else this.unconfirmed.remove(entry.id)
    }
    this.slot = slot
    this.source = {
      isAwake: false,
      fill: (writeBuffer, limit) => this.slot === slot && this.fill(slot, writeBuffer, limit)
    }
    slot.onFrame = (frame) => this.receive(slot, frame)
    this.dispatch()
  }

  private attachLater(): void {
    if (this.attaching !== undefined || this.isClosed) return
    const attempt = Effect.map(Effect.either(this.attach), (result) => {
      this.attaching = undefined
      if (result._tag === "Left") this.failAll(result.left)
      else if (this.slot === undefined) this.attachLater()
    })
    // Yield first: this may be running inside the old slot's loss.
    this.attaching = this.connection.background.fork(Effect.zipRight(Effect.yieldNow(), attempt))
  }

  private fill(slot: Slot, writeBuffer: WriteBuffer, limit: number): boolean {
    const { entries, toResend, unconfirmed } = this
    const { frameMax } = slot.raw.negotiated
    const frames = new PublishFrames(writeBuffer.out, slot.id, frameMax)
    while (toResend.size > 0 && writeBuffer.size < limit) {
      const entry = toResend.shift()!
      if (PUBLISH_OVERHEAD + entrySize(entry) <= frameMax) frames.add(entry)
      else
        this.failEntry(
          entry.id,
          failedHere(this.stream, "PreconditionFailed", "the message is too large for the frames of the new socket"),
          "MayHaveArrived"
        )
    }
    while (entries.ready.size > 0 && writeBuffer.size < limit && this.slot === slot) {
      const entry = entries.take(frameMax)
      if (entry === undefined) continue
      const same = unconfirmed.get(entry.id)
      if (same !== undefined) same.messages.push(...entry.messages)
      else {
        unconfirmed.add(entry)
        frames.add(entry)
      }
    }
    frames.end()
    return entries.ready.size + toResend.size > 0
  }

  private receive(slot: Slot, frame: MemberFrame): void {
    const { completer, stream, unconfirmed } = this
    if (frame.name === "PublishConfirm") {
      for (const id of frame.publishingIds) {
        const entry = unconfirmed.remove(id)
        if (entry === undefined) continue
        for (const message of entry.messages) completer.complete(message)
      }
      this.attachment.noteWork()
      completer.afterCompleting()
    } else if (frame.name === "PublishError") {
      for (const { code, publishingId } of frame.errors) {
        const error = refusalOf("Publish", stream, code)
        // The broker has dropped the publisher, so every later entry is refused too.
        if (code !== CODE.PreconditionFailed) return slot.lose(error)
        this.failEntry(publishingId, error, "Refused")
      }
    }
  }

  private lost(cause: StreamFailed | ConnectionClosed): void {
    if (this.slot === undefined) return
    this.slot = undefined
    this.toResend.drain()
    const { republish } = this.settings
    for (const { id, messages } of this.unconfirmed.toArray()) {
      if (!republish || messages.every(({ pending }) => pending.isWithdrawn))
        this.failEntry(id, cause, "MayHaveArrived")
    }
    this.attachLater()
  }

  private failEntry(id: number, error: StreamFailed | ConnectionClosed, outcome: Outcome): void {
    const messages = this.unconfirmed.remove(id)?.messages ?? []
    for (const message of messages) this.completer.complete(message, withStreamOutcome(error, outcome))
    this.completer.afterCompleting()
  }

  /** The next message tries to attach again. */
  private failAll(error: AttachError): void {
    const cause = error._tag === "InvalidInput" ? failedHere(this.stream, "Unavailable", error.message) : error
    for (const { id } of this.unconfirmed.toArray()) this.failEntry(id, cause, "MayHaveArrived")
    for (const message of this.entries.ready.toArray())
      this.completer.complete(message, withStreamOutcome(cause, "NotSent"))
    this.completer.afterCompleting()
  }
}
