/** Options in which each value may be a `Config`. */
import * as Config from "effect/Config"
import type { ConfigError } from "effect/ConfigError"
import * as Effect from "effect/Effect"
import type { ConnectOptions } from "./options.js"

type Configured<A> = { readonly [Key in keyof A]: A[Key] | Config.Config<A[Key]> }

export type WithConfig<Options extends ConnectOptions> = Configured<Omit<Options, "tls">> & {
  readonly tls?: Configured<ConnectOptions["tls"]> | Config.Config<ConnectOptions["tls"]>
}

const load = (value: unknown, depth: number): Effect.Effect<unknown, ConfigError> => {
  if (Config.isConfig(value)) return value
  if (depth === 0 || typeof value !== "object" || value === null) return Effect.succeed(value)
  const entries = Object.entries(value).map(([key, each]) => [key, load(each, key === "tls" ? 1 : 0)] as const)
  return Effect.all(Object.fromEntries(entries))
}

export const loadOptions = <Options extends ConnectOptions>(
  options: WithConfig<Options> | Config.Config<Options>
): Effect.Effect<Options, ConfigError> => load(options, 1) as Effect.Effect<Options, ConfigError>
