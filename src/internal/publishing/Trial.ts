/**
 * A message that is suspected of having closed a connection is sent again alone, so that a second close convicts it.
 * The publishers of a link take turns at that, or each of their suspects would be convicted with the guilty one.
 */
import type { ChannelLife } from "../link/ChannelLife.js"
import type { Link } from "../link/Link.js"
import type { Outgoing } from "./Outgoing.js"

const trials = new WeakMap<Link, Trial>()

export class Trial {
  private accused: Outgoing | undefined = undefined
  private readonly waiting = new Set<ChannelLife>()

  static on(link: Link): Trial {
    if (!trials.has(link)) trials.set(link, new Trial())
    return trials.get(link)!
  }

  /** Whether the suspect may be sent now. If not, its life is woken when it may. */
  begin(suspect: Outgoing, life: ChannelLife): boolean {
    const isFree = this.accused?.stage !== "sent"
    if (isFree) this.accused = suspect
    else this.waiting.add(life)
    return isFree
  }

  /** Call when the accused may have got its outcome. */
  review(): void {
    if (this.accused === undefined || this.accused.stage === "sent") return
    this.accused = undefined
    for (const life of this.waiting) life.wake()
    this.waiting.clear()
  }
}
