import { checkGivenName } from "../../errors/validate.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { QueueRef } from "../state/topologyRecord.js"

/** A handle, or a name. */
export type Named = string | { readonly name: string }

export const nameOf = (named: Named): string => (typeof named === "object" && named !== null ? named.name : named)

/** A reference that follows the renaming of a queue. Throws `InvalidInput`. */
export const queueRef = (connection: ManagedConnection, queue: Named): QueueRef =>
  connection.record.queues.get(checkGivenName("queue", nameOf(queue))) ?? {
    get name() {
      return nameOf(queue)
    },
    declaration: undefined
  }
