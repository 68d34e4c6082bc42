/**
 * The stages of an outgoing message. This table is the only way to change one.
 *
 * - `waiting`: encoded, but it has no slot in the window.
 * - `queued`: it has a slot, and is in the publisher's `Queue`.
 * - `ready`: the sender has it, and hands it over when the socket's writer asks.
 * - `sent`: the writer has it, and the broker has not answered.
 * - `done`: it has its outcome.
 */
import type { Outcome } from "../../AmqpError.js"

export type Stage = "waiting" | "queued" | "ready" | "sent" | "done"

export type StageEvent = "enqueue" | "accept" | "send" | "resend" | "complete"

const TRANSITIONS: Readonly<Record<Stage, Readonly<Record<StageEvent, Stage | undefined>>>> = {
  // A message with nothing ahead of it is accepted without passing the `Queue`.
  waiting: { enqueue: "queued", accept: "ready", send: undefined, resend: undefined, complete: "done" },
  queued: { enqueue: undefined, accept: "ready", send: undefined, resend: undefined, complete: "done" },
  ready: { enqueue: undefined, accept: undefined, send: "sent", resend: undefined, complete: "done" },
  sent: { enqueue: undefined, accept: undefined, send: undefined, resend: "ready", complete: "done" },
  done: { enqueue: undefined, accept: undefined, send: undefined, resend: undefined, complete: undefined }
}

export class StagedMessage {
  #stage: Stage = "waiting"

  get stage(): Stage {
    return this.#stage
  }

  advance(event: StageEvent): void {
    const next = TRANSITIONS[this.#stage][event]
    if (next === undefined) throw new Error(`A message that is ${this.#stage} cannot ${event}`)
    this.#stage = next
  }
}

/** What a failure must say. If an earlier send went unanswered, the message may have arrived, whatever happened since. */
export const outcomeOf = (mayHaveArrivedBefore: boolean, thisTime: Outcome): Outcome =>
  mayHaveArrivedBefore ? "MayHaveArrived" : thisTime
