/**
 * A message that may have made the broker close the connection is resent with nothing else in flight on its channel. If
 * the broker closes again, that message caused it, and fails. Only one publisher of a connection resends such a message
 * at a time, or the close would fail the messages of all of them.
 */
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { OutgoingMessage } from "./outgoingMessage.js"

const probes = new WeakMap<RawConnection, PoisonProbe>()

export class PoisonProbe {
  private probed: OutgoingMessage | undefined = undefined
  private readonly waiting = new Set<RawChannel>()

  static on(rawConnection: RawConnection): PoisonProbe {
    if (!probes.has(rawConnection)) probes.set(rawConnection, new PoisonProbe())
    return probes.get(rawConnection)!
  }

  /** Whether the suspect may be sent now. If not, its raw channel is woken when it may. */
  begin(suspect: OutgoingMessage, rawChannel: RawChannel): boolean {
    const isFree = this.probed?.stage !== "sent"
    if (isFree) this.probed = suspect
    else this.waiting.add(rawChannel)
    return isFree
  }

  /** Call when the resent message may have got its outcome. */
  review(): void {
    if (this.probed === undefined || this.probed.stage === "sent") return
    this.probed = undefined
    for (const rawChannel of this.waiting) rawChannel.wake()
    this.waiting.clear()
  }
}
