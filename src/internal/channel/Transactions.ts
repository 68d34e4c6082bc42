/**
 * The transactions of one channel, one at a time, each on one life of it.
 * AMQP has no way back from transactional mode, so from the first transaction on, what is done outside one is
 * committed by itself.
 */
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import { InvalidInput, type RequestError } from "../../AmqpError.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { CallError } from "../link/Requests.js"
import type { Publishing } from "../publishing/publisher.js"
import { type Closed, withOutcome } from "../shared/errors.js"
import { Lock } from "../shared/Lock.js"

interface Open {
  readonly life: ChannelLife
  /** Why one of its settlements could not be made. */
  spoiledBy?: Closed | undefined
}

/** The transactions that this fiber is inside of. */
const entered = FiberRef.unsafeMake<ReadonlyArray<Open>>([], { join: (parent) => parent })

const failureOf = (error: CallError): RequestError => {
  if (error._tag === "Discarded")
    return withOutcome(error.closed, error.mayTakeEffect ? "MayHaveArrived" : "NotSent") as Closed
  return error._tag === "ConnectionClosed" ? (withOutcome(error, "MayHaveArrived") as Closed) : error
}

export class Transactions {
  isInUse = false
  /** Told of each commit, as the broker answers it. */
  readonly onCommit: Set<(life: ChannelLife) => void> = new Set()
  private open: Open | undefined = undefined
  private selected: ChannelLife | undefined = undefined
  private readonly lock = new Lock()

  constructor(private readonly publishing: Publishing) {}

  /** The life of the transaction that the calling fiber is in. */
  get current(): Effect.Effect<ChannelLife | undefined> {
    return Effect.map(FiberRef.get(entered), (all) =>
      this.open && all.includes(this.open) ? this.open.life : undefined
    )
  }

  /** One inside another is part of the outer one. */
  run<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | RequestError, R> {
    if (this.publishing.outbox.options.confirm) {
      return Effect.fail(new InvalidInput({ field: "confirm", problem: "must be off on a channel with transactions" }))
    }
    const whole = Effect.uninterruptibleMask((restore) =>
      Effect.flatMap(restore(this.begin), (life) => {
        const open: Open = (this.open = { life })
        return restore(Effect.locallyWith(effect, entered, (all) => [...all, open])).pipe(
          Effect.ensuring(Effect.sync(() => (this.open = undefined))),
          Effect.tap(() =>
            open.spoiledBy ? Effect.fail(withOutcome(open.spoiledBy, "NotSent") as Closed) : Effect.void
          ),
          // Fibers that the effect forked may have left messages under way.
          Effect.zipLeft(restore(this.publishing.outbox.drained)),
          Effect.onError(() => this.rollBack(life)),
          Effect.zipLeft(this.commit(life))
        )
      })
    )
    return Effect.flatMap(this.current, (life) => (life === undefined ? this.lock.around(whole) : effect))
  }

  /** Commits an ack or a nack that is made outside a transaction, if the channel needs that. */
  readonly commitSettlement = (life: ChannelLife, settle: Effect.Effect<void>): Effect.Effect<void> =>
    Effect.flatMap(this.current, (current) => {
      if (current !== undefined && current !== life) {
        // One of the two lives is over, so the settlement and the publishes cannot take effect together.
        if (this.open?.life === current) this.open.spoiledBy ??= current.closed ?? life.closed
        return Effect.void
      }
      return this.selected !== life || life.closed !== undefined
        ? settle
        : Effect.catchAll(this.run(settle), (error) => Effect.logWarning(`A settlement was lost. ${error.message}`))
    })

  /** Runs, between two transactions, a method that a rollback would not undo. */
  outside<A>(name: string, request: Effect.Effect<A, RequestError>): Effect.Effect<A, RequestError> {
    return Effect.flatMap(this.current, (life) =>
      life === undefined
        ? this.lock.around(request)
        : Effect.fail(new InvalidInput({ field: name, problem: "cannot be part of a transaction" }))
    )
  }

  private get begin(): Effect.Effect<ChannelLife, RequestError> {
    const { channel, outbox } = this.publishing
    const select = channel.call("tx.select", "repeatable", (life) =>
      Effect.suspend(() => {
        if (this.selected === life && life.closed === undefined) return Effect.succeed(life)
        life.inbound.sendAcks()
        this.selected = life
        life.inbound.ledger.startTransaction()
        return Effect.onError(
          life.call("tx.select", {}, () => life),
          () => Effect.sync(() => life.abandon())
        )
      })
    )
    return Effect.suspend(() => {
      this.isInUse = true
      // What was published before must not be rolled back with this.
      return Effect.zipRight(outbox.drained, select)
    })
  }

  private commit(life: ChannelLife): Effect.Effect<void, RequestError> {
    const request = life.call("tx.commit", {}, () => {
      life.inbound.ledger.startTransaction()
      for (const listener of this.onCommit) listener(life)
    })
    return this.publishing.channel.session.withDeadline("tx.commit", Effect.mapError(request, failureOf)).pipe(
      // Whether it took effect is unknown, and the next transaction must not build on that.
      Effect.tapErrorTag("RequestTimeout", () => Effect.sync(() => life.abandon()))
    )
  }

  /** If anything is still under way, or the broker does not answer, closing the channel rolls back just as well. */
  private rollBack(life: ChannelLife): Effect.Effect<void> {
    return Effect.suspend(() => {
      if (!this.publishing.outbox.isIdle) return Effect.sync(() => life.abandon())
      let isDone = false
      life.requests.post("tx.rollback", {}, () => {
        life.inbound.ledger.rollBack()
        isDone = true
        life.link.changes.notify()
      })
      return Effect.map(
        life.link.awaitClosingStep(() => isDone || life.closed !== undefined),
        () => void (isDone || life.abandon())
      )
    })
  }
}
