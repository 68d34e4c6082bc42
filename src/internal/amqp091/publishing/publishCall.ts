/** Turns a publishing call into a submission: it encodes, traces, and ties the caller's interruption to a withdrawal. */
import * as Cause from "effect/Cause"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as Option from "effect/Option"
import type * as Tracer from "effect/Tracer"
import { type BatchFailed, InvalidInput, type PublishError } from "../../../AmqpError.js"
import type { RawChannel } from "../raw/rawChannel.js"
import { errorType } from "../../errors/closed.js"
import { contextHeader, describeSpan, isInTrace, type Tracing } from "../../telemetry/tracing.js"
import { asInvalidInput, checkMillis, refuse } from "../../errors/validate.js"
import type { Table } from "../../data/table.js"
import { completed, type Envelope, type Message } from "../../message/message.js"
import type { CallOptions } from "./options.js"
import type { PublishWindow } from "./publishWindow.js"
import { type Limits, OutgoingMessage } from "./outgoingMessage.js"
import { snapshotMessage } from "./snapshots.js"
import { type WaitFor, Submission } from "./pendingPublish.js"

export interface CallSettings {
  readonly timeoutMillis: number
  readonly defaults: Envelope | undefined
  readonly tracing: Tracing
}

export type CallError = PublishError | BatchFailed

export type Restore = <A, E>(effect: Effect.Effect<A, E>) => Effect.Effect<A, E>

/** One run of a publishing effect. */
export class Call {
  submission: Submission | undefined = undefined
  firstIndex = 0
  pinnedTo: RawChannel | undefined = undefined
  /** Runs when every message has its outcome. It does not run for a call that is invalid. */
  onComplete: ((submission: Submission) => void) | undefined = undefined

  private span: Tracer.Span | undefined = undefined
  private isStarted = false

  constructor(
    private readonly window: PublishWindow,
    private readonly settings: CallSettings,
    private messages: Iterable<Message>,
    private readonly isBatch: boolean,
    private readonly waitFor: WaitFor,
    private readonly options: CallOptions | undefined
  ) {}

  /** For a call that was made beforehand. */
  get effect(): Effect.Effect<void, CallError> {
    return Effect.uninterruptibleMask((restore) => this.run(restore))
  }

  /** Only within `Effect.uninterruptibleMask`, so that no interruption comes between the submission and its undoing. */
  run(restore: Restore): Effect.Effect<void, CallError> {
    const { tracing } = this.settings
    if (this.isBatch && typeof this.messages?.[Symbol.iterator] !== "function") {
      return Effect.fail(new InvalidInput({ field: "messages", problem: "must be iterable" }))
    }
    const hasSpan = tracing === "auto" && isInTrace(Option.getOrUndefined(Fiber.getCurrentFiber())?.currentSpan)
    return hasSpan || tracing === "always" ? this.runTraced(restore) : this.submit(restore)
  }

  private runTraced(restore: Restore): Effect.Effect<void, CallError> {
    const { defaults } = this.settings
    // An iterable can be read only once, and a span is named for its messages.
    const source = this.messages
    const messages: Array<Message> = (this.messages = [])
    // One that makes its messages as it goes may reuse the parts of each for the next.
    const isLazy = !Array.isArray(source) && !Chunk.isChunk(source)
    try {
      for (const message of source) messages.push(isLazy ? snapshotMessage(message) : message)
    } catch (defect) {
      this.cancel()
      return Effect.die(defect)
    }
    if (messages.length === 0) return this.submit(restore)
    const traced = messages.map((message) => ({
      exchange: textOf(message?.exchange ?? defaults?.exchange),
      routingKey: textOf(message?.routingKey ?? defaults?.routingKey),
      messageId: message?.messageId,
      correlationId: message?.correlationId
    }))
    const { attributes, name } = describeSpan("publish", traced, this.window.connection.latest.settings.endpoint)
    return Effect.flatMap(Effect.makeSpan(name, { kind: "producer", attributes, captureStackTrace: false }), (span) => {
      this.span = span
      return this.submit(restore)
    })
  }

  private submit(restore: Restore): Effect.Effect<void, CallError> {
    this.isStarted = true
    let submission: Submission
    try {
      submission = this.submission = this.encode()
    } catch (error) {
      const invalid = Effect.suspend(() => Effect.fail(asInvalidInput(error)))
      return Effect.onError(invalid, (cause) => Effect.sync(() => this.endSpan(cause)))
    }
    const { onComplete, span } = this
    submission.firstIndex = this.firstIndex
    submission.pinnedTo = this.pinnedTo
    if (span !== undefined)
      submission.onComplete(() => this.endSpan(submission.failures && Cause.fail(submission.error)))
    if (onComplete !== undefined) submission.onComplete(() => onComplete(submission))
    this.window.submit(submission)
    if (submission.answer !== undefined) return submission.answer
    // `Effect.onInterrupt` would take half as many steps again, on every message.
    return Effect.catchAllCause(restore(submission.awaitAnswer), (cause) => {
      if (Cause.isInterrupted(cause)) this.cancel()
      return Effect.failCause(cause)
    })
  }

  /** The caller has left, perhaps before the call began. */
  cancel(): void {
    if (this.span !== undefined) this.endSpan(Cause.interrupt(FiberId.none))
    if (this.submission !== undefined) this.window.withdraw(this.submission)
    else if (!this.isStarted) for (const message of this.messages) this.release(message)
    this.isStarted = true
  }

  /** All or nothing: if one message is invalid, every one is released, and the error is thrown. */
  private encode(): Submission {
    const { isBatch, window } = this
    const { latest, settings } = window.connection
    const limits: Limits = { frameMax: latest.frameMax, maxMessageSize: settings.maxMessageSize }
    const context = this.span && contextHeader(this.span)
    let failure: { readonly error: unknown } | undefined
    let timeoutMillis = this.settings.timeoutMillis
    try {
      if (this.options?.timeout !== undefined) timeoutMillis = checkMillis("timeout", this.options.timeout, 1)
    } catch (error) {
      failure = { error }
    }
    const submission = new Submission(window, this.waitFor, isBatch, timeoutMillis)
    const encoded = submission.messages
    let { room } = window
    try {
      for (const message of this.messages) {
        try {
          if (failure !== undefined) throw failure.error
          const outgoing = new OutgoingMessage(
            submission,
            encoded.length,
            this.complete(message, context),
            limits,
            room > 0
          )
          // Now, as the iterator or another fiber may refill the buffer before the message has a slot.
          if (room > 0) outgoing.takeOwnership(window.pool)
          else outgoing.takeSnapshot()
          encoded.push(outgoing)
          room -= outgoing.size
        } catch (error) {
          this.release(message)
          failure ??= { error: isBatch ? atIndex(error, this.firstIndex + encoded.length) : error }
        }
      }
    } catch (error) {
      failure ??= { error }
    }
    if (failure === undefined) return submission
    for (const outgoing of encoded) outgoing.unref()
    throw failure.error
  }

  private complete(message: Message, context: Table | undefined): Message {
    if (typeof message !== "object" || message === null) refuse("message", "must be an object")
    const { defaults } = this.settings
    return defaults === undefined && context === undefined ? message : completed(message, defaults, context)
  }

  private release(message: Message | undefined): void {
    if (typeof message?.release === "function") this.window.runRelease(message.release)
  }

  private endSpan(cause: Cause.Cause<unknown> | undefined): void {
    const { span } = this
    if (span === undefined) return
    this.span = undefined
    if (cause && !Cause.isInterruptedOnly(cause)) span.attribute("error.type", errorType(Cause.squash(cause)))
    span.end(
      this.window.connection.background.clock.unsafeCurrentTimeNanos(),
      cause ? Exit.failCause(cause) : Exit.void
    )
  }
}

/** A span is named before its messages have been checked. */
const textOf = (name: unknown): string => (typeof name === "string" ? name : "")

const atIndex = (error: unknown, index: number): unknown => {
  try {
    const { field, problem } = asInvalidInput(error)
    return new InvalidInput({ field: `messages[${index}].${field}`, problem })
  } catch {
    return error
  }
}
