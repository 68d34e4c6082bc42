/** Turns what a pipe reads into a stream of frames, with one chunk for each read. */
import * as Option from "effect/Option"
import type * as Stream from "effect/Stream"
import { ConnectionClosed } from "../../../AmqpError.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { Inbox } from "../../effect/inbox.js"
import type { PipeListener } from "../../transport/pipe.js"
import type { Frame } from "../wire/methodCodec.js"
import { Parser } from "../wire/parser.js"
import { FRAME_METHOD } from "../wire/protocol.js"

const FRAME_ERROR = 501
/** The limit on incoming frames until one has been negotiated. */
const HANDSHAKE_FRAME_MAX = 131_072

const messageOf = (error: unknown): string => (error instanceof Error ? error.message : "the transport failed")

export const protocolBroken = (error: unknown): ConnectionClosed =>
  new ConnectionClosed({ closedBy: "protocol", replyCode: FRAME_ERROR, replyText: messageOf(error) })

export const networkLost = (error: unknown): ConnectionClosed =>
  new ConnectionClosed({
    closedBy: "network",
    replyCode: 0,
    replyText: error === undefined ? "the peer closed the socket" : messageOf(error)
  })

export class FrameReader implements PipeListener {
  readonly parser: Parser
  /** For telling what answered, if it is not a broker. */
  firstByte: number | undefined = undefined
  /** What the pipe ended with. */
  pipeError: unknown = undefined
  onRead: () => void = () => {}

  private readonly inbox = new Inbox<Frame, ConnectionClosed>()
  private isBroken = false

  constructor(maxMessageSize: number) {
    this.parser = new Parser(HANDSHAKE_FRAME_MAX, maxMessageSize)
  }

  /** It fails only after every frame that arrived whole, so a confirm just before a reset still counts. */
  get frames(): Stream.Stream<Frame, ConnectionClosed> {
    return this.inbox.stream
  }

  onData(chunk: Uint8Array): void {
    if (this.isBroken) return
    this.firstByte ??= chunk[0]
    this.onRead()
    try {
      // A server that is not a broker may send less than a frame header, and the parser would wait for more.
      if (this.firstByte !== undefined && this.firstByte !== FRAME_METHOD)
        throw new ProtocolError("its first byte begins no method frame")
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
