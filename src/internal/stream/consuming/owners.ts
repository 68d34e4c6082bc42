/** A stream consumer that a scope or a layer owns. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { InvalidInput } from "../../../AmqpError.js"
import { startInScope } from "../../handlers/lifecycle.js"
import { type Pausable, startPausable } from "../../handlers/pausable.js"
import { restarting } from "../../handlers/restarting.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import { canPass } from "../managed/managedConnection.js"
import { redeclare } from "../managed/openConnection.js"
import { hasReason } from "../raw/failures.js"
import type { ConsumerPlan, ReadError, StreamConsumer } from "./consumer.js"
import type { StartError } from "./reader.js"

/** A stream consumer that runs in the background, until its scope closes. */
export interface Running<E> extends Pausable<E> {
  /** For each stream or partition with something handled or saved: the highest offset up to which all is handled. */
  readonly offsets: Effect.Effect<Readonly<Record<string, number>>>
  /** The streams or partitions that are this consumer's now. In a group, others have the rest. */
  readonly active: Effect.Effect<ReadonlyArray<string>>
}

const offsetsOf = ({ readers }: StreamConsumer<unknown>): Record<string, number> =>
  Object.fromEntries(
    readers.flatMap(({ position, stream }) => {
      const offset = position.progress?.offset ?? -1
      return offset < 0 ? [] : [[stream, offset]]
    })
  )

export const startConsumer = <E>({
  connection,
  make
}: ConsumerPlan<E>): Effect.Effect<Running<ReadError | E>, StartError, Scope.Scope> =>
  Effect.map(
    startPausable<StreamConsumer<E>, StartError, InvalidInput, ReadError | E, never>({
      make,
      checkPause: Effect.void,
      whilePaused: () => connection.untilEnded,
      afterFailedResume: (error, failures) =>
        error._tag === "OffsetStoreFailed" || canPass(error) || hasReason(error, "AccessRefused")
          ? pauseAfter(failures + 1)
          : Effect.fail(error)
    }),
    ({ current, ...pausable }) => ({
      ...pausable,
      offsets: Effect.sync(() => offsetsOf(current())),
      active: Effect.sync(() => current().readers.flatMap(({ isActive, stream }) => (isActive ? [stream] : [])))
    })
  )

/** After a failure a new consumer takes over, for which a stream that this connection declared is declared again. */
export const startRestarting = <E>({
  connection,
  make,
  streams
}: ConsumerPlan<E>): Effect.Effect<unknown, StartError, Scope.Scope> =>
  Effect.flatMap(make(), (first) =>
    startInScope(
      restarting<StartError, unknown, StreamConsumer<E>>(first, {
        name: streams.name,
        background: connection.background,
        successorOf: (previous) => Effect.zipRight(redeclare(connection, streams.name), make(previous)),
        hold: () => () => {},
        mayRestart: () => connection.ended === undefined && !connection.isClosing
      })
    )
  )
