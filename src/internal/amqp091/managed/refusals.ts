/** Which of the broker's refusals can pass. Every loop that retries a request goes by this one table. */
import type { ConnectionClosed, RequestError } from "../../../AmqpError.js"
import { blamesClient } from "../raw/closeErrors.js"
import type { RawConnection } from "../raw/rawConnection.js"

/**
 * - `transient`: it passes by itself. It never ends a consumer, and never erases an entity from the record.
 * - `absent`: it passes if somebody declares what is missing, or grants a permission. A consumer waits for a while.
 * - `final`: the same request would be refused again.
 */
export type RefusalKind = "transient" | "absent" | "final"

interface Rule {
  readonly codes: ReadonlyArray<number>
  /** The broker's text is often the only sign. */
  readonly text?: RegExp
  readonly kind: RefusalKind
}

/** The queue exists, but its node is away, it is changing its leader, or this node has no running replica of it. */
const QUEUE_DOWN =
  /down or inaccessible|due to timeout|process is stopped|has crashed|being demoted|replica on the local node/
const TOO_MANY_CHANNELS = /number of channels/

/** The first rule that fits counts. With none, a refusal is final. */
const RULES: ReadonlyArray<Rule> = [
  // Lost, timed out, or closed by this client.
  { codes: [0], kind: "transient" },
  // A node is shutting down, an operator has closed the connection, or a token has expired.
  { codes: [320], kind: "transient" },
  { codes: [404, 406], text: QUEUE_DOWN, kind: "transient" },
  // Until the broker notices that the old connection is dead, that holds its exclusive queues and consumers.
  { codes: [405], kind: "transient" },
  { codes: [403], text: /in exclusive use/, kind: "transient" },
  { codes: [403, 404], kind: "absent" },
  { codes: [530], text: TOO_MANY_CHANNELS, kind: "transient" },
  { codes: [541], text: /deprecated/, kind: "final" },
  // A quorum queue or the metadata store has no leader, or the broker is out of some resource.
  { codes: [506, 541], kind: "transient" }
]

export const isClosedByApplication = (error: RequestError): boolean =>
  error._tag === "ConnectionClosed"
    ? error.closedBy === "application"
    : error._tag === "ChannelClosed" && error.reason === "ClosedByApplication"

export const kindOf = (error: RequestError): RefusalKind => {
  if (error._tag === "RequestTimeout") return "transient"
  if (error._tag === "InvalidInput" || isClosedByApplication(error)) return "final"
  if (error._tag === "ConnectionClosed" && error.closedBy !== "broker") return "transient"
  return (
    RULES.find(({ codes, text }) => codes.includes(error.replyCode) && (text?.test(error.replyText) ?? true))?.kind ??
    "final"
  )
}

export const isNotFound = (error: RequestError): boolean =>
  error._tag === "ChannelClosed" && error.reason === "NotFound"

/** Not found, and not merely out of reach. */
export const isMissing = (error: RequestError): boolean => isNotFound(error) && kindOf(error) === "absent"

export const isQueueDown = (error: RequestError): boolean =>
  error._tag === "ChannelClosed" && QUEUE_DOWN.test(error.replyText)

/** The broker closes the connection of a user who is over its limit of channels. */
export const isChannelRefusal = ({ method, replyCode, replyText }: ConnectionClosed): boolean =>
  replyCode === 530 && (method === "channel.open" || TOO_MANY_CHANNELS.test(replyText))

/** Whether the broker's text is about this queue. Nothing if it names none. A long text is cut short. */
export const namesQueue = ({ replyText }: ConnectionClosed, queue: string): boolean | undefined => {
  const [, name, end] = /queue '(.*?)(' in vhost|\.\.\.$)/s.exec(replyText) ?? []
  return name === undefined
    ? undefined
    : end === "..."
      ? `${queue}' in vhost`.startsWith(name.slice(0, -1))
      : name === queue
}

/** Whether this request may be why the broker closed the connection. Repeating it could close the next one too. */
export const mayHaveCaused = (closed: ConnectionClosed, method: string, queue?: string): boolean =>
  blamesClient(closed) &&
  (closed.method === undefined || closed.method === method) &&
  (queue === undefined || namesQueue(closed, queue) !== false)

/** How long a refusal may last during a recovery before it is reported, and the recovery goes on without it. */
export const reportAfterMillis = (kind: RefusalKind, { negotiated }: RawConnection): number =>
  // The broker may take three heartbeat intervals to notice a dead connection.
  kind === "transient" ? Math.max(3000 * negotiated.heartbeatSeconds + 10_000, 60_000) : kind === "absent" ? 15_000 : 0
