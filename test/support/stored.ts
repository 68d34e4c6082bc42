import { Effect, Option } from "effect"
import { type KeyValueStore, readStored } from "#effect/platform"

/** What a store holds under a key, as an `Option` on both majors. */
export const stored = (store: KeyValueStore, key: string) => Effect.map(readStored(store, key), Option.fromNullable)
