/**
 * The transactions of one channel, one at a time, each on one raw channel.
 * AMQP has no way back from transactional mode, so from the first transaction on, what is done outside one is
 * committed by itself.
 */
import * as Effect from "effect/Effect"
import { FiberMarks } from "#effect/fibers"
import { InvalidInput, type RequestError } from "../../../AmqpError.js"
import { Lock } from "../../effect/lock.js"
import { type Closed, withOutcome } from "../../errors/closed.js"
import type { Publishing } from "../publishing/publisher.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"

interface Open {
  readonly rawChannel: RawChannel
  /** Why one of its settlements could not be made. */
  failedBy?: Closed | undefined
}

/** The transactions that this fiber is inside of. */
const entered = new FiberMarks<Open>()

const failureOf = (error: CallError): RequestError => {
  if (error._tag === "Discarded")
    return withOutcome(error.closed, error.mayTakeEffect ? "MayHaveArrived" : "NotSent") as Closed
  return error._tag === "ConnectionClosed" ? (withOutcome(error, "MayHaveArrived") as Closed) : error
}

export class Transactions {
  isInUse = false
  /** Told of each commit, as the broker answers it. */
  readonly onCommit: Set<(rawChannel: RawChannel) => void> = new Set()
  private open: Open | undefined = undefined
  private selected: RawChannel | undefined = undefined
  private readonly lock = new Lock()

  constructor(private readonly publishing: Publishing) {}

  /** The raw channel of the transaction that the calling fiber is in. */
  get current(): Effect.Effect<RawChannel | undefined> {
    return Effect.map(entered.get, (all) => (this.open && all.includes(this.open) ? this.open.rawChannel : undefined))
  }

  /** One inside another is part of the outer one. */
  run<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | RequestError, R> {
    if (this.publishing.window.options.confirm) {
      return Effect.fail(new InvalidInput({ field: "confirm", problem: "must be off on a channel with transactions" }))
    }
    const whole = Effect.uninterruptibleMask((restore) =>
      Effect.flatMap(restore(this.begin), (rawChannel) => {
        const open: Open = (this.open = { rawChannel })
        return restore(entered.during(effect, [open])).pipe(
          Effect.ensuring(Effect.sync(() => (this.open = undefined))),
          Effect.tap(() =>
            open.failedBy ? Effect.fail(withOutcome(open.failedBy, "NotSent") as Closed) : Effect.void
          ),
          // Fibers that the effect forked may have left messages under way.
          Effect.zipLeft(restore(this.publishing.window.drained)),
          Effect.onError(() => this.rollBack(rawChannel)),
          Effect.zipLeft(this.commit(rawChannel))
        )
      })
    )
    return Effect.flatMap(this.current, (rawChannel) => (rawChannel === undefined ? this.lock.around(whole) : effect))
  }

  /** Commits an ack or a nack that is made outside a transaction, if the channel needs that. */
  readonly commitSettlement = (rawChannel: RawChannel, settle: Effect.Effect<void>): Effect.Effect<void> =>
    Effect.flatMap(this.current, (current) => {
      if (current !== undefined && current !== rawChannel) {
        // The delivery and the transaction are on different raw channels, so they cannot take effect together.
        if (this.open?.rawChannel === current) this.open.failedBy ??= current.closed ?? rawChannel.closed
        return Effect.void
      }
      return this.selected !== rawChannel || rawChannel.closed !== undefined
        ? settle
        : Effect.catchAll(this.run(settle), (error) => Effect.logWarning(`A settlement was lost. ${error.message}`))
    })

  /** Runs, between two transactions, a method that a rollback would not undo. */
  outside<A>(name: string, request: Effect.Effect<A, RequestError>): Effect.Effect<A, RequestError> {
    return Effect.flatMap(this.current, (rawChannel) =>
      rawChannel === undefined
        ? this.lock.around(request)
        : Effect.fail(new InvalidInput({ field: name, problem: "cannot be part of a transaction" }))
    )
  }

  private get begin(): Effect.Effect<RawChannel, RequestError> {
    const { channel, window } = this.publishing
    const select = channel.call("tx.select", "repeatable", (rawChannel) =>
      Effect.suspend(() => {
        if (this.selected === rawChannel && rawChannel.closed === undefined) return Effect.succeed(rawChannel)
        rawChannel.deliveries.sendAcks()
        this.selected = rawChannel
        rawChannel.deliveries.ledger.startTransaction()
        return Effect.onError(
          rawChannel.call("tx.select", {}, () => rawChannel),
          () => Effect.sync(() => rawChannel.abandon())
        )
      })
    )
    return Effect.suspend(() => {
      this.isInUse = true
      // Wait for earlier publishes, or a rollback of this transaction would undo them too.
      return Effect.zipRight(window.drained, select)
    })
  }

  private commit(rawChannel: RawChannel): Effect.Effect<void, RequestError> {
    const request = rawChannel.call("tx.commit", {}, () => {
      rawChannel.deliveries.ledger.startTransaction()
      for (const listener of this.onCommit) listener(rawChannel)
    })
    return this.publishing.channel.connection.withDeadline("tx.commit", Effect.mapError(request, failureOf)).pipe(
      // Whether it took effect is unknown, and the next transaction must not build on that.
      Effect.tapErrorTag("RequestTimeout", () => Effect.sync(() => rawChannel.abandon()))
    )
  }

  /** If anything is still under way, or the broker does not answer, closing the channel rolls back just as well. */
  private rollBack(rawChannel: RawChannel): Effect.Effect<void> {
    return Effect.suspend(() => {
      if (!this.publishing.window.isIdle) return Effect.sync(() => rawChannel.abandon())
      let isDone = false
      rawChannel.requests.post("tx.rollback", {}, () => {
        rawChannel.deliveries.ledger.rollBack()
        isDone = true
        rawChannel.rawConnection.changes.notify()
      })
      return Effect.map(
        rawChannel.rawConnection.awaitClosingStep(() => isDone || rawChannel.closed !== undefined),
        () => void (isDone || rawChannel.abandon())
      )
    })
  }
}
