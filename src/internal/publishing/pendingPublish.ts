/** One run of a publishing effect, from the call to the outcome of its last message. */
import * as Cause from "effect/Cause"
import * as Chunk from "effect/Chunk"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Tracer from "effect/Tracer"
import { interruption, nanosOf } from "#effect/fibers"
import { awaitOperation } from "#effect/steps"
import { BatchFailed, InvalidInput } from "../../AmqpError.js"
import type { Linked } from "../data/linkedList.js"
import { awaitCallback, type Operation, type Resume } from "../effect/waiting.js"
import type { Closed } from "../errors/closed.js"
import { asInvalidInput } from "../errors/validate.js"
import type { Message } from "../message/message.js"
import { contextHeader } from "../telemetry/traceContext.js"
import { isTraced } from "../telemetry/tracing.js"
import { encodeMessages, withMessageId } from "./encodeMessages.js"
import type { MessageError, Outgoing } from "./protocol.js"
import { endPublishSpan, startPublishSpan } from "./publishSpan.js"
import type { PublishWindow } from "./publishWindow.js"

export type Failure = BatchFailed<MessageError>["failures"][number]

export type PublishCallError = MessageError | BatchFailed<MessageError>

export type Restore = <A, E>(effect: Effect.Effect<A, E>) => Effect.Effect<A, E>

/** How far the messages must get for the call to return. A failure before that reaches the caller too. */
export type WaitFor = "admitted" | "written" | "completed"

export interface PendingOptions {
  readonly messages: Iterable<Message>
  readonly waitFor: WaitFor
  readonly isBatch?: boolean
  readonly timeout?: Duration.DurationInput | undefined
  /** What the index of a failure counts from. */
  readonly firstIndex?: number
  /** Runs when every message has its outcome. It does not run for a call that is invalid. */
  readonly onComplete?: (pending: PendingPublish) => void
}

export const batchFailed = (failures: ReadonlyArray<Failure>, omitted?: number): BatchFailed<MessageError> =>
  new BatchFailed({ failures: [...failures].sort((a, b) => a.index - b.index), ...(omitted && { omitted }) })

const NO_MESSAGES: Array<Outgoing> = []

export class PendingPublish implements Linked<PendingPublish>, Operation<void, PublishCallError> {
  previous: PendingPublish | undefined = undefined
  next: PendingPublish | undefined = undefined

  messages: Array<Outgoing> = NO_MESSAGES
  /** How many of the messages have been given a slot. */
  admitted = 0
  /** How many of the messages have no outcome yet. */
  incomplete = 0
  failures: Array<Failure> | undefined = undefined
  /** Its place among the publisher's calls. */
  sequence = 0
  timeoutMillis: number
  startedAt = 0
  deadline = Infinity
  /** In a transaction: the only channel on which it may be sent. */
  pinnedTo: { readonly closed: Closed | undefined } | undefined = undefined
  /** Whether its messages were valid, and have entered the window. */
  isSubmitted = false
  /** Whether somebody has been told its outcome, or has given up on it. */
  isRead = false
  isWithdrawn = false

  readonly waitFor: WaitFor
  readonly isBatch: boolean
  readonly firstIndex: number
  /** The caller's messages, until they have been encoded or released. */
  private given: Iterable<Message> | undefined
  private readonly timeout: Duration.DurationInput | undefined
  private span: Tracer.Span | undefined = undefined
  /** What the caller gets, once `waitFor` is reached or the call has failed. */
  private answer: Effect.Effect<void, PublishCallError> | undefined = undefined
  private caller: Resume<void, PublishCallError> | undefined = undefined
  private listeners: Array<(pending: PendingPublish) => void> | undefined

  constructor(
    readonly window: PublishWindow,
    options: PendingOptions
  ) {
    this.given = options.messages
    this.waitFor = options.waitFor
    this.isBatch = options.isBatch ?? false
    this.firstIndex = options.firstIndex ?? 0
    this.timeout = options.timeout
    this.timeoutMillis = window.options.timeoutMillis
    this.listeners = options.onComplete && [options.onComplete]
  }

  get error(): PublishCallError | undefined {
    if (this.failures === undefined) return undefined
    return this.isBatch ? batchFailed(this.failures) : this.failures[0]!.error
  }

  /** Waits for the outcome, and counts as having read it. */
  get receipt(): Effect.Effect<void, PublishCallError> {
    return Effect.suspend(() => {
      if (this.incomplete === 0) return this.read()
      let listener: (() => void) | undefined
      return awaitCallback<void, PublishCallError>(
        (resume) => {
          listener = () => resume(this.read())
          if (this.incomplete === 0) listener()
          else (this.listeners ??= []).push(listener)
        },
        () => (this.listeners = this.listeners?.filter((each) => each !== listener))
      )
    })
  }

  /** Call only within `Effect.uninterruptibleMask`: an interruption must always be followed by `cancel`. */
  run(restore: Restore): Effect.Effect<void, PublishCallError> {
    if (this.isBatch && typeof this.given?.[Symbol.iterator] !== "function") {
      return Effect.fail(new InvalidInput({ field: "messages", problem: "must be iterable" }))
    }
    return isTraced(this.window.options.tracing) ? this.runTraced(restore) : this.submit(restore)
  }

  /** Like `run`, for one message whose caller waits for its outcome. It needs no mask, which is most of the steps. */
  runAlone(): Effect.Effect<void, PublishCallError> {
    return isTraced(this.window.options.tracing)
      ? Effect.uninterruptibleMask((restore) => this.runTraced(restore))
      : awaitOperation(this)
  }

  start(resume?: Resume<void, PublishCallError>): Effect.Effect<void, PublishCallError> | undefined {
    const given = this.given!
    this.given = undefined
    try {
      this.messages = encodeMessages(this, given, this.timeout, this.span && contextHeader(this.span))
    } catch (error) {
      return this.refuse(error)
    }
    this.isSubmitted = true
    this.window.submit(this)
    if (this.answer === undefined) this.caller = resume
    return this.answer
  }

  /** The caller has left, perhaps before `run`. */
  cancel(): void {
    if (this.span !== undefined) this.endSpan(interruption())
    if (this.isSubmitted) this.window.withdraw(this)
    else for (const message of this.given ?? []) this.window.runRelease(message?.release)
    this.given = undefined
  }

  reach(progress: WaitFor): void {
    if (progress === this.waitFor && this.answer === undefined) this.reply(Effect.void)
  }

  /** Every message has its outcome. */
  finish(): void {
    const { listeners } = this
    this.listeners = undefined
    // The application may keep a receipt for long, and that must not keep the messages' memory.
    this.messages = NO_MESSAGES
    if (this.answer === undefined) this.reply(this.read())
    if (this.span !== undefined) this.endSpan(this.failures && Cause.fail(this.error))
    if (listeners !== undefined) for (const listener of listeners) listener(this)
  }

  /** A span is named for its messages, so they are read into an array first. */
  private runTraced(restore: Restore): Effect.Effect<void, PublishCallError> {
    const source = this.given!
    const messages: Array<Message> = (this.given = [])
    // A generator may reuse the buffer or the headers of one message for the next.
    const isLazy = !Array.isArray(source) && !Chunk.isChunk(source)
    try {
      for (const message of source) messages.push(isLazy ? this.window.protocol.snapshot(message) : message)
    } catch (defect) {
      this.cancel()
      return Effect.die(defect)
    }
    if (messages.length === 0) return this.submit(restore)
    const { options, protocol } = this.window
    // The span tells the id.
    if (options.generateMessageIds)
      messages.forEach((message, index) => (messages[index] = withMessageId(protocol, message)))
    return Effect.flatMap(startPublishSpan(messages, protocol), (span) => {
      this.span = span
      return this.submit(restore)
    })
  }

  private submit(restore: Restore): Effect.Effect<void, PublishCallError> {
    const answer = this.start()
    if (answer !== undefined) return answer
    const answered = Effect.async<void, PublishCallError>((resume) => {
      if (this.answer === undefined) this.caller = resume
      else resume(this.answer)
    })
    // `Effect.onInterrupt` would do the same, but take 50% more steps for every message.
    return Effect.catchAllCause(restore(answered), (cause) => {
      if (Cause.isInterrupted(cause)) this.cancel()
      return Effect.failCause(cause)
    })
  }

  private refuse(error: unknown): Effect.Effect<never, InvalidInput> {
    const invalid = Effect.suspend(() => Effect.fail(asInvalidInput(error)))
    return Effect.onError(invalid, (cause) => Effect.sync(() => this.endSpan(cause)))
  }

  private reply(answer: Effect.Effect<void, PublishCallError>): void {
    this.answer = answer
    this.caller?.(answer)
    this.caller = undefined
  }

  private read(): Effect.Effect<void, PublishCallError> {
    this.isRead = true
    return this.failures === undefined ? Effect.void : Effect.fail(this.error!)
  }

  private endSpan(cause: Cause.Cause<unknown> | undefined): void {
    const { span } = this
    this.span = undefined
    if (span !== undefined) endPublishSpan(span, cause, nanosOf(this.window.connection.background.clock))
  }
}
