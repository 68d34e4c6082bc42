/** The bodies of the soak. Each holds its number, so a copy whose body was damaged counts as lost. */
import { Schema } from "effect"

export const QUEUE = "soak.quorum"

/** A message's number, or null for a probe. */
export const Body = Schema.NullOr(Schema.Int)

/** Shows that a consumer is at work. It has no number, so any amount can be sent. */
export const PROBE = "null"

export const goodBody = (number: number): string => `${number}`

/** In turn, one that is not JSON and one that does not fit the schema. */
export const undecodableBody = (number: number): string => (number % 2 === 0 ? `#${number}` : `"${number}"`)

export const numberIn = (body: string): number | undefined => {
  const number = Number(/\d+/.exec(body)?.[0])
  return number >= 0 && (body === goodBody(number) || body === undecodableBody(number)) ? number : undefined
}
