/** Super streams: an exchange and its partitions, laid out and routed as the broker's own tools and clients do it. */
import * as Effect from "effect/Effect"
import type { RequestError } from "../../../AmqpError.js"
import { hashKey } from "../../data/murmur3.js"
import { Typed } from "../../data/table.js"
import { checkGivenName } from "../../errors/validate.js"
import { bindingKeysOf, type Partitioning } from "../../topology/streams.js"
import type { Operations } from "../topology/operations.js"
import type { StreamSettings } from "../topology/queueOptions.js"

/** A stream that is split into partitions. */
export interface SuperStream {
  readonly name: string
  /** The names of its streams, in order. */
  readonly partitions: ReadonlyArray<string>
  /**
   * Where a message with this key goes, to be spread into the message. With numbered partitions the key is hashed, as
   * the official stream clients do. With named ones it must be one of the names.
   */
  readonly route: (key: string) => { readonly exchange: string; readonly routingKey: string; readonly mandatory: true }
}

/** Throws `InvalidInput`. */
export const superStreamOf = (name: string, partitioning: Partitioning): SuperStream => {
  const keys = bindingKeysOf(partitioning)
  const isHashed = typeof partitioning.partitions === "number"
  return {
    name: checkGivenName("name", name),
    partitions: keys.map((key) => checkGivenName("partitions", `${name}-${key}`)),
    route: (key) => ({
      exchange: name,
      routingKey: isHashed ? keys[hashKey(key) % keys.length]! : key,
      mandatory: true
    })
  }
}

export const declareSuperStream = (
  operations: Operations,
  { name, partitions }: SuperStream,
  settings: StreamSettings
): Effect.Effect<void, RequestError> =>
  Effect.gen(function* () {
    yield* operations.declareExchange(name, { type: "direct", arguments: { "x-super-stream": true } })
    for (const [index, partition] of partitions.entries()) {
      yield* operations.declareQueue(partition, { ...settings, type: "stream" })
      yield* operations.bindQueue(partition, name, {
        routingKey: partition.slice(name.length + 1),
        arguments: { "x-stream-partition-order": new Typed("int64", index) }
      })
    }
  })
