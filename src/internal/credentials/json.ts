import * as Predicate from "effect/Predicate"

export type Json = Readonly<Record<string, unknown>>

/** Undefined unless the bytes are a JSON object. */
export const parseJson = (bytes: Uint8Array): Json | undefined => {
  try {
    // The decoder drops a byte-order mark.
    const value: unknown = JSON.parse(new TextDecoder().decode(bytes))
    return Predicate.isRecord(value) ? value : undefined
  } catch {
    return undefined
  }
}
