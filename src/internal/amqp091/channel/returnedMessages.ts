/** The messages that the broker has sent back to a channel. */
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { type Received, ReceivedMessage } from "../consuming/delivery.js"
import type { Return } from "../publishing/returnMatcher.js"
import type { Background } from "../../effect/time.js"
import { Signal } from "../../effect/waiting.js"
import { Deque } from "../../data/deque.js"

/** A mandatory message that no queue took. */
export interface Returned extends Received {
  readonly replyCode: number
  readonly replyText: string
}

const KEPT_COUNT = 1024
const KEPT_BYTES = 16 * 1024 * 1024

/** Keeps them from the start, so a reader that comes after the publish misses nothing. Beyond a limit the oldest go. */
export class ReturnedMessages {
  private readonly waiting = new Deque<Returned>()
  private bytes = 0
  private hasWarned = false
  private isEnded = false
  private readonly changes = new Signal()

  constructor(private readonly background: Background) {}

  add(frame: Return): void {
    const { replyCode, replyText } = frame.args
    this.waiting.push(Object.assign(new ReceivedMessage(frame), { replyCode, replyText }))
    this.bytes += frame.body.length
    while (this.waiting.size > KEPT_COUNT || (this.bytes > KEPT_BYTES && this.waiting.size > 1)) {
      this.bytes -= this.waiting.shift()!.body.length
      if (!this.hasWarned)
        this.background.fork(Effect.logWarning("Returned messages are not being read, and are dropped"))
      this.hasWarned = true
    }
    this.changes.notify()
  }

  end(): void {
    this.isEnded = true
    this.changes.notify()
  }

  /** One at a time, so that a reader that stops early leaves the rest. */
  get stream(): Stream.Stream<Returned> {
    const pull: Effect.Effect<Chunk.Chunk<Returned>, Option.Option<never>> = Effect.flatMap(
      this.changes.until(() => this.waiting.size > 0 || this.isEnded),
      (): typeof pull => {
        const next = this.waiting.shift()
        if (next === undefined) return this.isEnded ? Effect.fail(Option.none()) : Effect.succeed(Chunk.empty())
        this.bytes -= next.body.length
        return Effect.succeed(Chunk.of(next))
      }
    )
    return Stream.repeatEffectChunkOption(pull)
  }
}
