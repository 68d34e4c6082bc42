/** The messages that the broker has sent back to a channel. */
import * as Effect from "effect/Effect"
import type * as Stream from "effect/Stream"
import { Inbox } from "../../effect/inbox.js"
import type { Background } from "../../effect/time.js"
import type { Received } from "../../message/received.js"
import { ReceivedMessage } from "../consuming/delivery.js"
import type { Return } from "../publishing/returnMatcher.js"

/** A mandatory message that no queue took. */
export interface Returned extends Received {
  readonly replyCode: number
  readonly replyText: string
}

const KEPT_COUNT = 1024
const KEPT_BYTES = 16 * 1024 * 1024

/** Keeps them from the start, so a reader that comes after the publish misses nothing. Beyond a limit the oldest go. */
export class ReturnedMessages {
  private bytes = 0
  private hasWarned = false
  // One at a time, so that a reader that stops early leaves the rest.
  private readonly inbox = new Inbox<Returned>({
    chunkSize: 1,
    onTake: (taken) => {
      this.bytes -= taken[0]!.body.length
      return taken
    }
  })

  constructor(private readonly background: Background) {}

  add(frame: Return): void {
    const { replyCode, replyText } = frame.args
    this.inbox.push(Object.assign(new ReceivedMessage(frame), { replyCode, replyText }))
    this.bytes += frame.body.length
    while (this.inbox.items.length > KEPT_COUNT || (this.bytes > KEPT_BYTES && this.inbox.items.length > 1)) {
      this.bytes -= this.inbox.items.shift()!.body.length
      if (!this.hasWarned)
        this.background.fork(Effect.logWarning("Returned messages are not being read, and are dropped"))
      this.hasWarned = true
    }
  }

  end(): void {
    this.inbox.end()
  }

  get stream(): Stream.Stream<Returned> {
    return this.inbox.stream
  }
}
