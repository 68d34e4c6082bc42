/** A message's `expiration`, as users write it. */
import type * as Duration from "effect/Duration"
import { checkMillis, refuse } from "../errors/validate.js"

/** Gives whole milliseconds, for those or for a duration such as `"5 seconds"`. Throws `InvalidInput`. */
export const checkExpiration = (expiration: string | number, maxMillis: number): string | number => {
  const text = String(expiration).trim()
  const isDuration = typeof expiration === "string" && /^[\d.]+\s+[a-z]+$/i.test(text)
  const millis = isDuration
    ? Math.ceil(checkMillis("expiration", text.toLowerCase() as Duration.DurationInput))
    : /^\d+$/.test(text)
      ? Number(text)
      : NaN
  if (!(millis <= maxMillis)) {
    refuse("expiration", `must be a duration such as "5 seconds", or whole milliseconds, from 0 to ${maxMillis}`)
  }
  return typeof expiration === "string" && (isDuration || text !== expiration) ? millis : expiration
}
