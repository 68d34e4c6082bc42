/** The fixed numbers of AMQP 0-9-1, this client's limits, and the two ways in which the codec refuses. */

export const PROTOCOL_HEADER: Uint8Array = new Uint8Array([0x41, 0x4d, 0x51, 0x50, 0, 0, 9, 1])

export const FRAME_METHOD = 1
export const FRAME_HEADER = 2
export const FRAME_BODY = 3
export const FRAME_HEARTBEAT = 8
export const FRAME_END = 0xce

/** Type, channel and payload size. */
export const FRAME_PREFIX_SIZE = 7
/** The prefix and the end marker. */
export const FRAME_OVERHEAD = 8
/** Every peer accepts a frame of this size. */
export const MIN_FRAME_SIZE = 4096
export const MAX_FRAME_SIZE: number = 16 * 1024 * 1024
/** RabbitMQ cannot be configured to accept a larger body. */
export const MAX_MESSAGE_SIZE: number = 512 * 1024 * 1024
export const MAX_TABLE_DEPTH = 64
/** A decoded value can take fifty times its bytes. This is twice as many as a frame of the default size can hold. */
export const MAX_TABLE_VALUES = 262_144

export const CLASS_BASIC = 60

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
