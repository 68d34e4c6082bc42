/** The fixed numbers of AMQP 0-9-1, and this client's limits. */

export const PROTOCOL_HEADER: Uint8Array = new Uint8Array([0x41, 0x4d, 0x51, 0x50, 0, 0, 9, 1])

export const FRAME_METHOD = 1
export const FRAME_HEADER = 2
export const FRAME_BODY = 3
export const FRAME_HEARTBEAT = 8
export const FRAME_END = 0xce
export const HEARTBEAT_FRAME: Uint8Array = new Uint8Array([FRAME_HEARTBEAT, 0, 0, 0, 0, 0, 0, FRAME_END])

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

/** Ten years. */
export const MAX_TTL_MILLIS = 315_360_000_000
