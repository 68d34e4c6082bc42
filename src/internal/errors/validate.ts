/** Checks of what users pass in. They throw, so that plain code can use them; `validate` makes that a typed failure. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { InvalidInput } from "../../AmqpError.js"
import { describe, EncodeError } from "../bytes/codecErrors.js"

export { checkInteger } from "../bytes/codecErrors.js"

/** Anything but a refusal of input is a bug, and is thrown on. */
export const asInvalidInput = (error: unknown): InvalidInput => {
  if (error instanceof InvalidInput) return error
  if (error instanceof EncodeError) return new InvalidInput({ field: error.field, problem: error.problem })
  throw error
}

export const validate = <A>(check: () => A): Effect.Effect<A, InvalidInput> =>
  Effect.suspend(() => {
    try {
      return Effect.succeed(check())
    } catch (error) {
      return Effect.fail(asInvalidInput(error))
    }
  })

export const refuse = (field: string, problem: string): never => {
  throw new InvalidInput({ field, problem })
}

export const checkCount = (field: string, value: number, max: number = Number.MAX_SAFE_INTEGER): number =>
  Number.isInteger(value) && value >= 1 && value <= max
    ? value
    : refuse(field, `must be an integer from 1 to ${max}, but is ${describe(value)}`)

export const checkChoice = <const A>(field: string, value: A, choices: ReadonlyArray<A>): A =>
  choices.includes(value) ? value : refuse(field, `must be one of ${choices.join(", ")}`)

/** A duration in milliseconds, possibly infinite. Effect itself would take a negative one, or NaN, for zero. */
export const checkMillis = (field: string, input: Duration.DurationInput, min = 0): number => {
  const isNegative = typeof input === "string" ? input.startsWith("-") : typeof input === "number" && !(input >= 0)
  const millis = Option.match(Duration.decodeUnknown(input), { onNone: () => NaN, onSome: Duration.toMillis })
  return !isNegative && millis >= min
    ? millis
    : refuse(field, `must be a duration of at least ${min} ms, such as "5 seconds"`)
}

export const loneSurrogate: RegExp = /\p{Surrogate}/u

/** The broker closes the connection over a name or a binding key that is not UTF-8. */
export const checkText = (field: string, text: string): string => {
  if (typeof text !== "string") return refuse(field, `must be a string, but is ${describe(text)}`)
  if (loneSurrogate.test(text)) return refuse(field, "must be valid Unicode")
  const size = Buffer.byteLength(text)
  return size <= 255 ? text : refuse(field, `must be at most 255 bytes, but has ${size}`)
}

/** The broker strips CR and LF from a name in some methods and not in others. */
export const checkName = (field: string, name: string): string =>
  /[\r\n]/.test(checkText(field, name)) ? refuse(field, "must not contain a line break") : name

/** To the broker an empty queue name means whichever queue the channel declared last. */
export const checkGivenName = (field: string, name: string): string =>
  checkName(field, name) === "" ? refuse(field, "must not be empty") : name
