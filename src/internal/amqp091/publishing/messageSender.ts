/**
 * Takes admitted messages to the broker, and brings back what became of each. It hands them to the writer in order,
 * numbers them as it does so, and decides what becomes of them when a raw channel ends.
 */
import * as Effect from "effect/Effect"
import { InvalidInput, type Outcome, type PublishError, PublishNacked, PublishReturned } from "../../../AmqpError.js"
import { LinkedList } from "../../data/linkedList.js"
import { channelClosedHere, type Closed, withOutcome } from "../../errors/closed.js"
import { outcomeOf } from "../../publishing/messageStage.js"
import type { Completer, WindowSender } from "../../publishing/protocol.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import { mayHaveCaused } from "../managed/refusals.js"
import type { RawChannel, Sender } from "../raw/rawChannel.js"
import { ConfirmLedger } from "../state/confirmLedger.js"
import { blameOf } from "./blame.js"
import { afterLoss, verdictsOf } from "./outcome.js"
import { headerTooLarge, type OutgoingMessage } from "./outgoingMessage.js"
import { PoisonProbe } from "./poisonProbe.js"
import { type Return, ReturnMatcher } from "./returnMatcher.js"

export interface SenderOptions {
  readonly confirm: boolean
  readonly republish: boolean
  readonly maxInFlight: number
  /** Without it, a return that no confirm will account for is logged. */
  readonly onReturn?: ((returned: Return) => void) | undefined
}

/** A timed-out message stays in the ledger until the broker answers. Beyond this many, the channel is replaced. */
const UNANSWERED_SLACK = 4096

export class MessageSender implements Sender, WindowSender {
  private ready = new LinkedList<OutgoingMessage>()
  private rawChannel: RawChannel | undefined = undefined
  private ledger = new ConfirmLedger<OutgoingMessage>()
  private returns = new ReturnMatcher()
  private isOpening = false
  /** The message that is being resent with nothing else in flight. See `PoisonProbe`. */
  private suspect: OutgoingMessage | undefined = undefined
  /**
   * A refused message closes the channel before the ones ahead of it are confirmed, and those are stored again. So that
   * this happens to each at most once, no other message follows them until they are confirmed.
   */
  private isAfterResent = false
  private probe: PoisonProbe | undefined = undefined

  constructor(
    private readonly channel: ManagedChannel,
    private readonly options: SenderOptions,
    private readonly completer: Completer
  ) {}

  attach(rawChannel: RawChannel): void {
    if (rawChannel.closed !== undefined) return
    this.rawChannel = rawChannel
    this.probe = PoisonProbe.on(rawChannel.rawConnection)
    rawChannel.setSender(this)
    rawChannel.onClosed((closed) => this.lost(closed))
    rawChannel.wake()
  }

  accept(message: OutgoingMessage): void {
    const closed = message.pending.pinnedTo?.closed
    if (closed !== undefined) return this.completer.complete(message, withOutcome(closed, "NotSent"))
    message.advance("accept")
    this.ready.append(message)
  }

  takeAtOnce(message: OutgoingMessage): boolean {
    if (this.rawChannel === undefined || this.ledger.size > 0 || message.pending.pinnedTo !== undefined) return false
    this.accept(message)
    this.rawChannel.wake()
    return true
  }

  withdraw(message: OutgoingMessage): void {
    this.ready.remove(message)
  }

  dispatch(): void {
    this.probe?.review()
    if (this.ready.size === 0) return
    if (this.rawChannel === undefined) return this.openRawChannel()
    if (this.ledger.size <= this.options.maxInFlight + UNANSWERED_SLACK) return this.rawChannel.wake()
    this.rawChannel.close(
      channelClosedHere("Unresponsive", "The broker has stopped confirming, so the channel was closed")
    )
  }

  next(): OutgoingMessage | undefined {
    const message = this.ready.first
    if (message === undefined) return undefined
    if (message.isSuspect || this.suspect !== undefined) {
      const isChannelIdle = this.suspect ? this.suspect.stage === "done" : !this.hasIncomplete()
      if (!isChannelIdle || (message.isSuspect && !this.probe!.begin(message, this.rawChannel!))) return undefined
      this.suspect = message.isSuspect ? message : undefined
    }
    if (this.isAfterResent && !message.wasResentForAnother && this.hasIncomplete()) return undefined
    const { frameMax } = this.rawChannel!.rawConnection
    // The raw connection may be a newer one, with smaller frames, than when the message was checked.
    const headerSize = message.bodyAt - message.headerAt
    if (headerSize > frameMax) return this.refuse(message, "headers", headerTooLarge(headerSize, frameMax))
    if (!message.isWhole) return this.refuse(message, "body", "changed its size before it was released")
    const { record } = this.channel.connection
    // The broker would confirm it to the old queue, which dies with the old connection.
    if (message.renames !== record.renames && message.exchange === "") {
      message.readdress(record.currentName(message.routingKey, message.renames))
    }
    this.ready.remove(message)
    message.markSent()
    this.isAfterResent = message.wasResentForAnother
    if (this.options.confirm) this.ledger.add(message)
    return message
  }

  confirm(number: number, multiple: boolean, isAck: boolean): void {
    const answered = this.ledger.answer(number, multiple)
    const claimed = this.returns.size > 0 ? this.returns.claim(answered, () => this.ledger.unanswered()) : undefined
    // The number of waiting returns is bounded, so one that matched no message must not stay for ever.
    if (this.ledger.size === 0 && this.returns.size > 0) this.returns = new ReturnMatcher()
    for (const message of answered) {
      const returned = claimed?.get(message)
      this.completer.complete(message, isAck && returned === undefined ? undefined : refusal(message, returned))
    }
    this.completer.afterCompleting()
    this.dispatch()
  }

  returned(returned: Return): void {
    const { confirm, onReturn } = this.options
    if (confirm && this.returns.size < this.ledger.size) this.returns.add(returned)
    if (onReturn !== undefined) return onReturn(returned)
    if (!confirm) this.warn(new PublishReturned({ ...returned.args, outcome: "Refused" }))
  }

  private hasIncomplete(): boolean {
    for (const message of this.ledger.unanswered()) if (message.stage === "sent") return true
    return false
  }

  private refuse(message: OutgoingMessage, field: string, problem: string): undefined {
    const error = message.mayHaveArrived
      ? withOutcome(
          channelClosedHere("Other", `The message cannot be sent again: ${field} ${problem}`),
          "MayHaveArrived"
        )
      : new InvalidInput({ field, problem })
    this.completer.complete(message, error)
    this.completer.afterCompleting()
    this.dispatch()
    return undefined
  }

  private openRawChannel(): void {
    if (this.isOpening) return
    this.isOpening = true
    const opened = Effect.map(Effect.either(this.channel.acquire), (result) => {
      this.isOpening = false
      const error = result._tag === "Left" ? result.left : undefined
      if (error?._tag === "ChannelClosed" || error?._tag === "ConnectionClosed") {
        for (const message of this.ready.toArray()) this.fail(message, error, "NotSent")
        this.completer.afterCompleting()
      }
      this.dispatch()
    })
    // Yield first: `dispatch` may be running inside the old channel's close callback.
    this.channel.connection.background.fork(Effect.zipRight(Effect.yieldNow(), opened))
  }

  private lost(closed: Closed): void {
    // The broker has read past every message before the latest one that it answered, so those did not cause the close.
    const passed = this.ledger.size - [...this.ledger.unanswered(this.ledger.highestAnswered)].length
    const sent = [...this.ledger.unanswered()]
    const unsent = this.ready.toArray()
    const wasAlone = this.suspect
    this.rawChannel = this.suspect = undefined
    this.ledger = new ConfirmLedger()
    this.returns = new ReturnMatcher()

    const isRefusal = closed._tag === "ChannelClosed" && closed.method === "basic.publish"
    if (isRefusal && !this.options.confirm) this.warn(closed)
    const blame = isRefusal ? blameOf(closed.replyText) : undefined
    const verdicts = blame && verdictsOf({ matches: sent.map(blame.matches), passed, isCertain: blame.isCertain })
    const isClientBlamed = closed._tag === "ConnectionClosed" && mayHaveCaused(closed, "basic.publish")

    // Rebuild `ready` before completing any message: that runs `release`, which may publish, and so read `ready`.
    const failed: Array<[OutgoingMessage, Outcome]> = []
    for (const message of unsent) this.ready.remove(message)
    sent.forEach((message, index) => {
      if (message.stage === "done") return
      const verdict = verdicts?.[index] ?? (isClientBlamed && message === wasAlone ? "suspected" : "unknown")
      const next = afterLoss(verdict, { republish: this.options.republish, isWithdrawn: message.pending.isWithdrawn })
      if (next !== "resend") return void failed.push([message, next])
      message.mayHaveArrived ||= verdict === "unknown"
      message.isSuspect ||= isClientBlamed
      message.wasResentForAnother ||= isRefusal && verdict === "unknown"
      message.advance("resend")
      this.ready.append(message)
    })
    for (const message of unsent) {
      this.ready.append(message)
      if (message.pending.pinnedTo !== undefined) failed.push([message, "NotSent"])
    }
    for (const [message, outcome] of failed) this.fail(message, closed, outcome)
    this.completer.afterCompleting()
    this.dispatch()
  }

  private fail(message: OutgoingMessage, closed: Closed, outcome: Outcome): void {
    this.completer.complete(message, withOutcome(closed, outcomeOf(message.mayHaveArrived, outcome)))
  }

  private warn(error: Error): void {
    this.channel.connection.background.fork(Effect.logWarning(`A publish without confirms failed. ${error.message}`))
  }
}

const refusal = (message: OutgoingMessage, returned: Return | undefined): PublishError => {
  const failure = {
    exchange: message.exchange,
    routingKey: message.routingKey,
    outcome: outcomeOf(message.mayHaveArrived, "Refused")
  }
  return returned === undefined ? new PublishNacked(failure) : new PublishReturned({ ...returned.args, ...failure })
}
