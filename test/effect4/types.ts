// Takes the place of "effect" and "@effect/platform" in the type tests. The types are Effect 4's own.
import * as E from "effect4"

export * from "effect4"
export type * as ConfigError from "effect4/Config"
export type { HttpClient } from "effect4/http"
export type { KeyValueStore } from "effect4/persistence"

export const Config = { redacted: E.Config.Redacted, string: E.Config.String }

// eslint-disable-next-line @typescript-eslint/no-namespace -- it stands for a module
export declare namespace Schema {
  type Schema<A, I = A, R = never> = E.Schema.Codec<A, I, R, R>
}
