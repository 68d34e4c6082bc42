/** A login that never changes. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Login, Source } from "./provider.js"

export const fixedSource = (login: Login): Source => ({
  current: Effect.succeed(login),
  renewals: Stream.succeed(login),
  invalidate: () => Effect.void
})
