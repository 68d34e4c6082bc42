/**
 * Takes admitted messages to the broker, and brings back what became of each. It hands them to the writer in order,
 * numbers them as it does so, and decides their fate when a life of the channel ends.
 */
import * as Effect from "effect/Effect"
import { InvalidInput, type Outcome, type PublishError, PublishNacked, PublishReturned } from "../../AmqpError.js"
import type { ChannelLife, Sender } from "../link/ChannelLife.js"
import { type ManagedChannel, mayHaveCaused } from "../recovery/ManagedChannel.js"
import { channelClosedHere, type Closed, withOutcome } from "../shared/errors.js"
import { Chain } from "../state/Chain.js"
import { ConfirmLedger } from "../state/ConfirmLedger.js"
import { blameOf } from "./blame.js"
import { headerTooLarge, type Outgoing } from "./Outgoing.js"
import { type Return, Returns } from "./Returns.js"
import { Trial } from "./Trial.js"

export interface CourierOptions {
  readonly confirm: boolean
  readonly republish: boolean
  readonly maxInFlight: number
  /** Without it, a return that no confirm will account for is logged. */
  readonly onReturn?: ((returned: Return) => void) | undefined
}

export interface Outcomes {
  settle(message: Outgoing, error?: PublishError): void
  /** Follows each run of `settle` calls. */
  afterSettling(): void
}

/** What a failure must say, given that the message may have been sent on an earlier life. */
export const outcomeOf = (message: Outgoing, thisTime: Outcome): Outcome =>
  message.mayHaveArrived ? "MayHaveArrived" : thisTime

/** How many timed-out messages may stay unanswered before the channel is given up, which bounds the ledger. */
const UNANSWERED_SLACK = 4096

export class Courier implements Sender {
  private ready = new Chain<Outgoing>()
  private life: ChannelLife | undefined = undefined
  private ledger = new ConfirmLedger<Outgoing>()
  private returns = new Returns()
  private isOpening = false
  /** A suspect travels alone, so that a second close of the connection convicts it. */
  private suspect: Outgoing | undefined = undefined
  private trial: Trial | undefined = undefined

  constructor(
    private readonly channel: ManagedChannel,
    private readonly options: CourierOptions,
    private readonly outcomes: Outcomes
  ) {}

  attach(life: ChannelLife): void {
    if (life.closed !== undefined) return
    this.life = life
    this.trial = Trial.on(life.link)
    life.setSender(this)
    life.onClosed((closed) => this.lost(closed))
    life.wake()
  }

  accept(message: Outgoing): void {
    const closed = message.submission.pinnedTo?.closed
    if (closed !== undefined) return this.outcomes.settle(message, withOutcome(closed, "NotSent"))
    message.stage = "ready"
    this.ready.append(message)
  }

  /** Like `accept` and `dispatch`, but only where neither has anything to decide. It settles nothing. */
  takeAtOnce(message: Outgoing): boolean {
    if (this.life === undefined || this.ledger.size > 0 || message.submission.pinnedTo !== undefined) return false
    this.accept(message)
    this.life.wake()
    return true
  }

  withdraw(message: Outgoing): void {
    this.ready.remove(message)
  }

  /** Call after `accept`, and after messages that were sent have been settled. */
  dispatch(): void {
    this.trial?.review()
    if (this.ready.size === 0) return
    if (this.life === undefined) return this.openLife()
    if (this.ledger.size <= this.options.maxInFlight + UNANSWERED_SLACK) return this.life.wake()
    this.life.close(channelClosedHere("Unresponsive", "The broker has stopped confirming, so the channel was closed"))
  }

  next(): Outgoing | undefined {
    const message = this.ready.first
    if (message === undefined) return undefined
    if (message.isSuspect || this.suspect !== undefined) {
      const isWayClear = this.suspect ? this.suspect.stage === "done" : !this.hasUnsettled()
      if (!isWayClear || (message.isSuspect && !this.trial!.begin(message, this.life!))) return undefined
      this.suspect = message.isSuspect ? message : undefined
    }
    const { frameMax } = this.life!.link
    // The link may be a newer one, with smaller frames, than when the message was checked.
    const headerSize = message.bodyAt - message.headerAt
    if (headerSize > frameMax) return this.refuse(message, "headers", headerTooLarge(headerSize, frameMax))
    if (!message.isWhole) return this.refuse(message, "body", "changed its size before it was released")
    this.ready.remove(message)
    message.markSent()
    if (this.options.confirm) this.ledger.add(message)
    return message
  }

  confirm(number: number, multiple: boolean, isAck: boolean): void {
    const answered = this.ledger.answer(number, multiple)
    const claimed = this.returns.size > 0 ? this.returns.claim(answered, () => this.ledger.unanswered()) : undefined
    // A return that fitted no message must not take the room of later ones.
    if (this.ledger.size === 0 && this.returns.size > 0) this.returns = new Returns()
    for (const message of answered) {
      const returned = claimed?.get(message)
      this.outcomes.settle(message, isAck && returned === undefined ? undefined : refusal(message, returned))
    }
    this.outcomes.afterSettling()
    this.dispatch()
  }

  returned(returned: Return): void {
    const { confirm, onReturn } = this.options
    if (confirm && this.returns.size < this.ledger.size) this.returns.add(returned)
    if (onReturn !== undefined) return onReturn(returned)
    if (!confirm) this.warn(new PublishReturned({ ...returned.args, outcome: "Refused" }))
  }

  private hasUnsettled(): boolean {
    for (const message of this.ledger.unanswered()) if (message.stage === "sent") return true
    return false
  }

  private refuse(message: Outgoing, field: string, problem: string): undefined {
    const error = message.mayHaveArrived
      ? withOutcome(
          channelClosedHere("Other", `The message cannot be sent again: ${field} ${problem}`),
          "MayHaveArrived"
        )
      : new InvalidInput({ field, problem })
    this.outcomes.settle(message, error)
    this.outcomes.afterSettling()
    this.dispatch()
    return undefined
  }

  private openLife(): void {
    if (this.isOpening) return
    this.isOpening = true
    const opened = Effect.map(Effect.either(this.channel.acquire), (result) => {
      this.isOpening = false
      const error = result._tag === "Left" ? result.left : undefined
      if (error?._tag === "ChannelClosed" || error?._tag === "ConnectionClosed") {
        for (const message of this.ready.toArray()) this.fail(message, error, "NotSent")
        this.outcomes.afterSettling()
      }
      this.dispatch()
    })
    // Not within this call: it may come from the end of a life, which is not over yet.
    this.channel.session.background.fork(Effect.zipRight(Effect.yieldNow(), opened))
  }

  private lost(closed: Closed): void {
    // The broker has read past whatever came before its latest answer, so none of that can be at fault.
    const passed = this.ledger.size - [...this.ledger.unanswered(this.ledger.highestAnswered)].length
    const sent = [...this.ledger.unanswered()]
    const unsent = this.ready.toArray()
    const wasAlone = this.suspect
    this.life = this.suspect = undefined
    this.ledger = new ConfirmLedger()
    this.returns = new Returns()

    const isRefusal = closed._tag === "ChannelClosed" && closed.method === "basic.publish"
    if (isRefusal && !this.options.confirm) this.warn(closed)
    const verdicts = isRefusal ? judge(sent, passed, closed.replyText) : undefined
    const isComplaint = closed._tag === "ConnectionClosed" && mayHaveCaused(closed, "basic.publish")

    // Rebuilt first, because settling runs `release`, and must find each message where its stage says.
    const failed: Array<[Outgoing, Outcome]> = []
    for (const message of unsent) this.ready.remove(message)
    sent.forEach((message, index) => {
      if (message.stage === "done") return
      const verdict = verdicts?.[index] ?? (isComplaint && message === wasAlone ? "MayHaveArrived" : "unknown")
      if (verdict === "Refused" || verdict === "MayHaveArrived") return void failed.push([message, verdict])
      message.mayHaveArrived ||= verdict === "unknown"
      message.isSuspect ||= isComplaint
      const mayResend = !message.submission.isWithdrawn && (this.options.republish || verdict === "unread")
      if (!mayResend) return void failed.push([message, "NotSent"])
      message.stage = "ready"
      this.ready.append(message)
    })
    for (const message of unsent) {
      this.ready.append(message)
      if (message.submission.pinnedTo !== undefined) failed.push([message, "NotSent"])
    }
    for (const [message, outcome] of failed) this.fail(message, closed, outcome)
    this.outcomes.afterSettling()
    this.dispatch()
  }

  private fail(message: Outgoing, closed: Closed, outcome: Outcome): void {
    this.outcomes.settle(message, withOutcome(closed, outcomeOf(message, outcome)))
  }

  private warn(error: Error): void {
    this.channel.session.background.fork(Effect.logWarning(`A publish without confirms failed. ${error.message}`))
  }
}

const refusal = (message: Outgoing, returned: Return | undefined): PublishError => {
  const failure = { exchange: message.exchange, routingKey: message.routingKey, outcome: outcomeOf(message, "Refused") }
  return returned === undefined ? new PublishNacked(failure) : new PublishReturned({ ...returned.args, ...failure })
}

/** `unread` never reached a queue, and `unknown` may have. Neither is at fault. */
type Verdict = "Refused" | "MayHaveArrived" | "unread" | "unknown"

/** The broker reads nothing after the message that it refuses. */
const judge = (sent: ReadonlyArray<Outgoing>, passed: number, replyText: string): Array<Verdict> => {
  const blame = blameOf(replyText)
  const named = sent.map((message, index) => index >= passed && blame.matches(message))
  // If the text names none of them, any may be at fault, and none may be sent again.
  const isNamed = named.includes(true)
  const suspects = isNamed ? named : sent.map((_, index) => index >= passed)
  const latestStop = isNamed && blame.isCertain ? suspects.indexOf(true) : suspects.lastIndexOf(true)
  return suspects.map((isSuspect, index) => {
    if (latestStop < 0 || index < latestStop) return isSuspect ? "MayHaveArrived" : "unknown"
    return isSuspect ? "Refused" : "unread"
  })
}
