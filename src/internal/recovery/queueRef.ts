import { checkGivenName } from "../shared/validate.js"
import type { QueueRef } from "../state/TopologyRecord.js"
import type { Session } from "./Session.js"

/** A handle, or a name. */
export type Named = string | { readonly name: string }

export const nameOf = (named: Named): string => (typeof named === "object" && named !== null ? named.name : named)

/** A reference that follows the renaming of a queue. Throws `InvalidInput`. */
export const queueRef = (session: Session, queue: Named): QueueRef =>
  session.record.queues.get(checkGivenName("queue", nameOf(queue))) ?? {
    get name() {
      return nameOf(queue)
    },
    declaration: undefined
  }
