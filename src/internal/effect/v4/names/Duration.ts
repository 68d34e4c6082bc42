import * as Duration from "effect4/Duration"
import * as Option from "effect4/Option"

export * from "effect4/Duration"
export type { Input as DurationInput } from "effect4/Duration"

const UNIT = /^(week|day|hour|minute|(milli|micro|nano)?second)s$/

/** Effect 4 takes `{}`, a misspelt unit or NaN for zero. */
const hasOnlyUnits = (input: object): boolean => {
  const given = Object.entries(input).filter(([, amount]) => amount !== undefined)
  return (
    given.length > 0 && given.every(([unit, amount]) => UNIT.test(unit) && typeof amount === "number" && amount >= 0)
  )
}

export const decodeUnknown = (input: Duration.Input): Option.Option<Duration.Duration> =>
  typeof input !== "object" || Duration.isDuration(input) || Array.isArray(input) || (input && hasOnlyUnits(input))
    ? Duration.fromInput(input)
    : Option.none()
