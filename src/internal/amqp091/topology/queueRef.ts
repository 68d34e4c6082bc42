import { checkGivenName } from "../../errors/validate.js"
import { type Named, nameOf } from "../../topology/named.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { QueueRef } from "../state/topologyRecord.js"

/** A reference that follows the renaming of a queue. Throws `InvalidInput`. */
export const queueRef = (connection: ManagedConnection, queue: Named): QueueRef =>
  connection.record.queues.get(checkGivenName("queue", nameOf(queue))) ?? {
    get name() {
      return nameOf(queue)
    },
    declaration: undefined
  }
