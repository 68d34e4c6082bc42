/** A module hook that points the imports of "effect-rabbitmq" at another copy of the library. */
import type { InitializeHook, ResolveHook } from "node:module"

let entry: string

export const initialize: InitializeHook<string> = (url) => {
  entry = url
}

export const resolve: ResolveHook = (specifier, context, next) =>
  next(specifier === "effect-rabbitmq" ? entry : specifier, context)
