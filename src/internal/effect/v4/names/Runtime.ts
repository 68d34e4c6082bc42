import type * as Context from "effect4/Context"
import * as Effect from "effect4/Effect"
import type * as Fiber from "effect4/Fiber"
import { yieldNow } from "./Effect.js"

export type Runtime<R> = Context.Context<R>

export const runFork = <A, E>(
  runtime: Runtime<never>,
  effect: Effect.Effect<A, E>,
  options?: { readonly immediate: boolean }
): Fiber.Fiber<A, E> =>
  Effect.runForkWith(runtime)(options?.immediate === false ? Effect.andThen(yieldNow(), effect) : effect)
