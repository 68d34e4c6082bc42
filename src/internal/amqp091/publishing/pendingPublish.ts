/** One publishing call: its messages, its deadline, and whoever is waiting for it. */
import * as Effect from "effect/Effect"
import { BatchFailed, type PublishError } from "../../../AmqpError.js"
import type { RawChannel } from "../raw/rawChannel.js"
import { awaitCallback, type Resume } from "../../effect/waiting.js"
import type { Linked } from "../../data/linkedList.js"
import type { OutgoingMessage } from "./outgoingMessage.js"

export type Failure = BatchFailed["failures"][number]

/** What the caller waits for. A failure before that reaches the caller too. */
export type WaitFor = "admitted" | "written" | "settled"

export interface SubmissionOwner {
  written(message: OutgoingMessage, isWritten: boolean): void
  runRelease(release: () => void): void
}

export const batchFailed = (failures: ReadonlyArray<Failure>, omitted?: number): BatchFailed =>
  new BatchFailed({ failures: [...failures].sort((a, b) => a.index - b.index), ...(omitted && { omitted }) })

export class Submission implements Linked<Submission> {
  previous: Submission | undefined = undefined
  next: Submission | undefined = undefined

  messages: Array<OutgoingMessage> = []
  /** How many of the messages have been given a slot. */
  admitted = 0
  incomplete = 0
  failures: Array<Failure> | undefined = undefined
  /** Its place among the publisher's calls. */
  sequence = 0
  /** What the index of a failure counts from. */
  firstIndex = 0
  startedAt = 0
  deadline = Infinity
  /** In a transaction: the only raw channel on which it may be sent. */
  pinnedTo: RawChannel | undefined = undefined
  /** Whether somebody has been told its outcome, or has given up on it. */
  isRead = false
  isWithdrawn = false
  /** What the caller gets, once its milestone is reached or the call has failed. */
  answer: Effect.Effect<void, PublishError | BatchFailed> | undefined = undefined

  private caller: Resume<void, PublishError | BatchFailed> | undefined = undefined
  private listeners: Array<() => void> | undefined = undefined

  constructor(
    readonly owner: SubmissionOwner,
    readonly waitFor: WaitFor,
    readonly isBatch: boolean,
    readonly timeoutMillis: number
  ) {}

  get error(): PublishError | BatchFailed | undefined {
    if (this.failures === undefined) return undefined
    return this.isBatch ? batchFailed(this.failures) : this.failures[0]!.error
  }

  /** Waits for the outcome, and counts as having read it. */
  get receipt(): Effect.Effect<void, PublishError | BatchFailed> {
    return Effect.suspend(() => {
      if (this.incomplete === 0) return this.read()
      let listener: (() => void) | undefined
      return awaitCallback<void, PublishError | BatchFailed>(
        (resume) => {
          listener = () => resume(this.read())
          if (this.incomplete === 0) listener()
          else this.onComplete(listener)
        },
        () => (this.listeners = this.listeners?.filter((each) => each !== listener))
      )
    })
  }

  onComplete(listener: () => void): void {
    ;(this.listeners ??= []).push(listener)
  }

  get awaitAnswer(): Effect.Effect<void, PublishError | BatchFailed> {
    return Effect.async((resume) => {
      if (this.answer === undefined) this.caller = resume
      else resume(this.answer)
    })
  }

  reach(waitFor: WaitFor): void {
    if (waitFor === this.waitFor && this.answer === undefined) this.reply(Effect.void)
  }

  finish(): void {
    const { listeners } = this
    this.listeners = undefined
    // A receipt may be kept for long, and must not keep the slab.
    this.messages = NO_MESSAGES
    if (this.answer === undefined) this.reply(this.read())
    if (listeners !== undefined) for (const listener of listeners) listener()
  }

  private reply(answer: Effect.Effect<void, PublishError | BatchFailed>): void {
    this.answer = answer
    this.caller?.(answer)
    this.caller = undefined
  }

  private read(): Effect.Effect<void, PublishError | BatchFailed> {
    this.isRead = true
    return this.failures === undefined ? Effect.void : Effect.fail(this.error!)
  }
}

const NO_MESSAGES: Array<OutgoingMessage> = []
