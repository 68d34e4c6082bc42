/** What has made the broker close the connection, and so must not be asked of it again in the same way. */
import type { ConnectionClosed } from "../../../AmqpError.js"
import { blamesClient } from "../raw/closeErrors.js"
import { isChannelRefusal, kindOf, namesQueue } from "./refusals.js"

const CHANNEL_SHORTAGE_MILLIS = 3_600_000
const MAX_QUEUES = 1024

export class Suspects {
  /** Whether the topology is replayed on a temporary socket. */
  isTopologySuspect = false
  /** The host that is tried last, as it could not change the topology. */
  host: string | undefined = undefined
  /** The queues that are consumed on a temporary socket first. */
  readonly queues: Set<string> = new Set()
  private channelRefusedAt = -Infinity

  /** Call for each close of a socket that is not temporary. */
  note(closed: ConnectionClosed, now: number): void {
    if (isChannelRefusal(closed)) this.channelRefusedAt = now
  }

  /** Call when the main socket has closed. */
  noteMain(closed: ConnectionClosed, host: string, consumed: Iterable<string>): void {
    const mayPass = blamesClient(closed) && kindOf(closed) === "transient"
    if (mayPass && /\.(declare|delete|bind|unbind)$/.test(closed.method ?? "")) {
      this.isTopologySuspect = true
      this.host = host
    }
    // The broker may give up on a consume long after this client has.
    if (mayPass) for (const queue of consumed) if (namesQueue(closed, queue)) this.addQueue(queue)
  }

  addQueue(name: string): void {
    if (this.queues.size >= MAX_QUEUES) this.queues.clear()
    this.queues.add(name)
  }

  /** Whether to do without channels that are not essential, as opening one may close the connection again. */
  isShortOfChannels(now: number): boolean {
    return now - this.channelRefusedAt < CHANNEL_SHORTAGE_MILLIS
  }
}
