/** What the per-message path asks of the runtime, in as few of its steps as possible. Each step allocates. */
import * as Effect from "effect4/Effect"
import * as Exit from "effect4/Exit"
import type { Operation } from "../waiting.js"
import { later } from "./later.js"

/** Whether an effect is a finished success, as a synchronous schema gives. Then `valueOf` reads it with no step. */
export const hasSucceeded = (self: Effect.Effect<unknown, unknown, unknown>): boolean =>
  Exit.isExit(self) && Exit.isSuccess(self)

export const valueOf = <A>(self: Effect.Effect<A, unknown, unknown>): A => (self as Exit.Success<A>).value

/** Starts an operation and waits for its result. If the fiber is interrupted after the start, it is cancelled. */
export const awaitOperation = <A, E>(operation: Operation<A, E>): Effect.Effect<A, E> =>
  Effect.callback<A, E>((resume) => {
    const result = operation.start((answer) => later(resume, answer))
    return result === undefined ? Effect.sync(() => operation.cancel()) : resume(result)
  })
