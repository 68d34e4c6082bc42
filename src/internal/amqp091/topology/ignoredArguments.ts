/** Declarations that the broker accepts, and then does not honour. */
import { InvalidInput } from "../../../AmqpError.js"
import { type FieldValue, Typed } from "../../data/table.js"
import { MAX_STREAM_PATH_BYTES } from "../../topology/streams.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { QueueDeclaration } from "../state/topologyRecord.js"

/** False for another product, whose versions mean something else. */
const isBefore = ({ negotiated }: RawConnection, version: string): boolean => {
  const { product, version: found } = negotiated.serverProperties
  return (
    product === "RabbitMQ" && typeof found === "string" && found.localeCompare(version, "en", { numeric: true }) < 0
  )
}

/** The broker takes bytes for text. */
const textOf = (value: FieldValue | undefined): unknown => {
  const bare = value instanceof Typed ? value.value : value
  return bare instanceof Uint8Array ? Buffer.from(bare).toString() : bare
}

/** Why a declaration would cost messages, or harm the broker. */
export const refusalOf = (
  { arguments: table, name }: QueueDeclaration,
  rawConnection: RawConnection
): InvalidInput | undefined => {
  const limit = table["x-delivery-limit"]
  if (Number(limit instanceof Typed ? limit.value : limit) < 0 && isBefore(rawConnection, "4.0")) {
    const problem =
      "cannot be negative before RabbitMQ 4.0, which would drop a message at its first requeue. " +
      "Leave it out: this broker has no limit by default"
    return new InvalidInput({ field: "deliveryLimit", problem })
  }
  const room = MAX_STREAM_PATH_BYTES - Buffer.byteLength(rawConnection.settings.vhost)
  if (textOf(table["x-queue-type"]) === "stream" && Buffer.byteLength(name) > room) {
    const problem =
      `must be at most ${Math.max(room, 0)} bytes for a stream in this virtual host, ` +
      `but has ${Buffer.byteLength(name)}. The broker names a folder for both`
    return new InvalidInput({ field: "name", problem })
  }
  return undefined
}

/** These are no refusals, as a policy may supply what is missing, and a queue that exists must stay declarable. */
export const warningsOf = (
  { arguments: table, name }: QueueDeclaration,
  rawConnection: RawConnection
): Array<string> => {
  const overflow = textOf(table["x-overflow"])
  const warnings: Array<string> = []
  if (textOf(table["x-dead-letter-strategy"]) === "at-least-once") {
    if (overflow !== "reject-publish") {
      warnings.push(
        'dead-letters at most once, as "at-least-once" needs overflow: "reject-publish". Set that, here or in a policy'
      )
    }
    if (table["x-dead-letter-exchange"] === undefined) {
      warnings.push('drops its dead letters in spite of "at-least-once". Set deadLetterExchange, here or in a policy')
    }
  }
  if (overflow === "reject-publish-dlx" && textOf(table["x-queue-type"]) === "quorum") {
    warnings.push(
      'drops its oldest message when it is full, as a quorum queue has no "reject-publish-dlx". Use "reject-publish"'
    )
  }
  const hasDelay = table["x-delayed-retry-min"] !== undefined && textOf(table["x-delayed-retry-type"]) !== "disabled"
  if (hasDelay && textOf(table["x-queue-type"]) === "quorum" && isBefore(rawConnection, "4.3")) {
    warnings.push("requeues with no delay, as delayedRetry needs RabbitMQ 4.3. Give its consumer a retry policy")
  }
  return warnings.map((warning) => `Queue "${name}" ${warning}`)
}
