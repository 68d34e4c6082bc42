/** What a consumer is told of a message's earlier deliveries. */
import { mergeTables } from "../../data/table.js"
import type { Entry } from "./backlog.js"
import { type Message, withHeaders } from "./message.js"
import { longEntry } from "./tables.js"

export const isRedelivered = ({ message, returns }: Entry): boolean => returns > 0 || message.failures !== undefined

/** The message as it leaves a quorum queue for another queue. */
export const withFailures = ({ failures, message }: Entry): Message =>
  failures > 0 ? { ...message, failures } : message

/** The message as a quorum queue delivers it. Until the queue has counts of its own, it shows those of an earlier one. */
export const withCounts = (entry: Entry): Message => {
  const { failures } = withFailures(entry)
  const acquired = entry.returns || failures
  if (acquired === undefined) return entry.message
  const delivered = failures === undefined ? undefined : longEntry("x-delivery-count", failures)
  return withHeaders(entry.message, mergeTables(longEntry("x-acquired-count", acquired), delivered))
}
