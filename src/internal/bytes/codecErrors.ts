/** The two ways in which a codec refuses, and the checks that throw them. */

/** A value that the protocol cannot carry. Thrown before any of it is sent. */
export class EncodeError extends Error {
  constructor(
    readonly field: string,
    readonly problem: string
  ) {
    super(`${field} ${problem}`)
  }
}

/** Bytes from the peer that break the protocol. The connection cannot go on after one. */
export class ProtocolError extends Error {}

/** Describes a rejected value without quoting text, which might be a secret. */
export const describe = (value: unknown): string =>
  typeof value === "number" || typeof value === "bigint" || value === null || value === undefined
    ? String(value)
    : `a value of type ${typeof value}`

export const checkInteger = (field: string, value: unknown, min: number, max: number): number => {
  if (typeof value === "number" && Number.isInteger(value) && value >= min && value <= max) return value
  throw new EncodeError(field, `must be an integer from ${min} to ${max}, but is ${describe(value)}`)
}

export const checkBigInteger = (field: string, value: unknown, min: bigint, max: bigint): bigint => {
  const exact = typeof value === "number" && Number.isSafeInteger(value) ? BigInt(value) : value
  if (typeof exact === "bigint" && exact >= min && exact <= max) return exact
  throw new EncodeError(field, `must be an exact integer from ${min} to ${max}, but is ${describe(value)}`)
}
