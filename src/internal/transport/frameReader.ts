/** Turns what a pipe reads into a stream of frames, with one chunk for each read. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Stream from "effect/Stream"
import { readWhile } from "#effect/streams"
import type { ConnectionClosed } from "../../AmqpError.js"
import { ProtocolError } from "../bytes/codecErrors.js"
import { Inbox } from "../effect/inbox.js"
import { networkLost, protocolBroken } from "../errors/closed.js"
import type { PipeListener } from "./pipe.js"

export interface FrameParser<Frame> {
  /** Adds each frame that the chunk completes. Throws `ProtocolError`. */
  parse(chunk: Uint8Array, frames: Array<Frame>): void
}

export class FrameReader<Frame, Parser extends FrameParser<Frame> = FrameParser<Frame>> implements PipeListener {
  /** For telling what answered, if it is not a broker. */
  firstByte: number | undefined = undefined
  /** What the pipe ended with. */
  pipeError: unknown = undefined
  onRead: () => void = () => {}

  private readonly inbox = new Inbox<Frame, ConnectionClosed>()
  private isBroken = false

  constructor(
    readonly parser: Parser,
    /** What the first frame of a broker begins with. */
    private readonly expectedFirstByte: number
  ) {}

  /** It fails only after every frame that arrived whole, so a confirm just before a reset still counts. */
  private get frames(): Stream.Stream<Frame, ConnectionClosed> {
    return this.inbox.stream
  }

  /** The one loop that hands on each frame, until the raw connection has ended. `end` must make `isOpen` false. */
  dispatchLoop(
    isOpen: () => boolean,
    dispatch: (frame: Frame) => void,
    end: (closed: ConnectionClosed) => void
  ): Effect.Effect<void> {
    return readWhile(
      this.frames,
      isOpen,
      (frames) => {
        for (const frame of frames) if (isOpen()) dispatch(frame)
      },
      () => end(networkLost(undefined))
    ).pipe(
      Effect.scoped,
      Effect.catchAllDefect((defect) => Effect.fail(protocolBroken(defect))),
      Effect.catchAll((closed) => Effect.sync(() => end(closed)))
    )
  }

  onData(chunk: Uint8Array): void {
    if (this.isBroken) return
    this.firstByte ??= chunk[0]
    this.onRead()
    try {
      // A server that is not a broker may send less than a frame header, and the parser would wait for more.
      if (this.firstByte !== undefined && this.firstByte !== this.expectedFirstByte)
        throw new ProtocolError("its first byte begins no frame of the handshake")
      this.parser.parse(chunk, this.inbox.items)
      if (this.inbox.items.length > 0) this.inbox.wake()
    } catch (error) {
      this.isBroken = true
      this.inbox.end(Option.some(protocolBroken(error)))
    }
  }

  onEnd(error: unknown): void {
    this.pipeError = error
    this.inbox.end(Option.some(networkLost(error)))
  }
}
