/** The numbers of RabbitMQ's stream protocol. */

export const KEY = {
  DeclarePublisher: 1,
  Publish: 2,
  PublishConfirm: 3,
  PublishError: 4,
  QueryPublisherSequence: 5,
  DeletePublisher: 6,
  Subscribe: 7,
  Deliver: 8,
  Credit: 9,
  StoreOffset: 10,
  QueryOffset: 11,
  Unsubscribe: 12,
  Create: 13,
  Delete: 14,
  Metadata: 15,
  MetadataUpdate: 16,
  PeerProperties: 17,
  SaslHandshake: 18,
  SaslAuthenticate: 19,
  Tune: 20,
  Open: 21,
  Close: 22,
  Heartbeat: 23,
  Route: 24,
  Partitions: 25,
  ConsumerUpdate: 26,
  StreamStats: 28,
  CreateSuperStream: 29,
  DeleteSuperStream: 30
} as const

export type CommandName = keyof typeof KEY

/** The bit of a key that marks an answer. */
export const RESPONSE = 0x8000

export const CODE = {
  Ok: 1,
  StreamDoesNotExist: 2,
  StreamAlreadyExists: 5,
  StreamNotAvailable: 6,
  LoopbackOnly: 11,
  AccessRefused: 16,
  PreconditionFailed: 17,
  PublisherDoesNotExist: 18,
  NoOffset: 19
} as const

/** Publisher and subscription ids are one byte. */
export const IDS_PER_SOCKET = 256

/** From RabbitMQ 4.3.5 on, the most that a frame may have until the connection is open. */
export const HANDSHAKE_FRAME_MAX = 8192

/** What a Publish frame takes beyond its entries, without its size field. */
export const PUBLISH_OVERHEAD = 9

export const PUBLISHING_ID_SIZE = 8

/** A sub-entry's codec is the place of its name here. */
export const CODECS = ["none", "gzip", "snappy", "lz4", "zstd"] as const

export const SUB_ENTRY = 0x80
export const SUB_ENTRY_HEADER_SIZE = 11
/** The broker's own limit on what a sub-entry may declare. */
export const MAX_UNPACKED_SIZE: number = 64 * 1024 * 1024
