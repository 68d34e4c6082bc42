import * as Deferred from "effect4/Deferred"
import type * as Effect from "effect4/Effect"
import { later } from "../later.js"

export * from "effect4/Deferred"

/** No waiter runs within this call. */
export const unsafeDone = <A, E>(self: Deferred.Deferred<A, E>, result: Effect.Effect<A, E>): void =>
  later(() => Deferred.doneUnsafe(self, result))
