/**
 * One socket, from its handshake to its end, with its frames and channels. It knows nothing of recovery.
 * Whatever ends it, `end` runs once, and tells every channel.
 */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type { ConnectionClosed } from "../../../AmqpError.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import type { Table } from "../../data/table.js"
import { type Background, waitAtMost } from "../../effect/time.js"
import { Signal } from "../../effect/waiting.js"
import { channelClosedHere, closedByApplication, heartbeatsMissed, networkLost } from "../../errors/closed.js"
import type { FrameReader } from "../../transport/frameReader.js"
import { FreezeWatch } from "../../transport/freezeWatch.js"
import { Heartbeat } from "../../transport/heartbeat.js"
import type { Endpoint, Pipe } from "../../transport/pipe.js"
import { SocketWriter } from "../../transport/socketWriter.js"
import { ChannelNumbers } from "../state/channelNumbers.js"
import { encodeMethod, type Frame } from "../wire/methodCodec.js"
import type { Parser } from "../wire/parser.js"
import { HEARTBEAT_FRAME, MIN_FRAME_SIZE } from "../wire/protocol.js"
import { ChannelWriter } from "./channelWriter.js"
import { connectionClosedByBroker } from "./closeErrors.js"
import { RawChannel } from "./rawChannel.js"
import { type CallError, Discarded, Requests } from "./requests.js"

export interface RawConnectionSettings {
  readonly endpoint: Endpoint
  readonly vhost: string
  readonly requestTimeoutMillis: number
  readonly closeTimeoutMillis: number
}

/** What the handshake settled. */
export interface Negotiated {
  readonly frameMax: number
  readonly channelMax: number
  readonly heartbeatSeconds: number
  /** The name by which the broker knows the user. Undefined if the client cannot be sure of it. */
  readonly username: string | undefined
  readonly serverProperties: Table
}

const NOT_NEGOTIATED: Negotiated = {
  frameMax: MIN_FRAME_SIZE,
  channelMax: 0,
  heartbeatSeconds: 0,
  username: undefined,
  serverProperties: {}
}

export class RawConnection {
  readonly writer: SocketWriter
  /** Notified when the raw connection or one of its channels ends, and when it is blocked or unblocked. */
  readonly changes: Signal = new Signal()
  negotiated: Negotiated = NOT_NEGOTIATED
  closed: ConnectionClosed | undefined = undefined
  blockedByBroker: string | undefined = undefined
  /** Why publishes are held back, by the broker or on any channel. */
  blockedReason: string | undefined = undefined
  /** Whether a publish has been confirmed or a delivery acked, here or on a socket beside this one. */
  hasDoneWork = false
  /** The requests that were on the wire at the end, among which is any that made the broker close the connection. */
  unansweredAtEnd: ReadonlyArray<string> = []
  onBlockedChange: () => void = () => {}
  onSecretAccepted: (secret: Redacted.Redacted<string>) => void = () => {}
  /** Runs before the channels learn of the end. */
  onEnd: (closed: ConnectionClosed) => void = () => {}
  /** Takes the frames of channel 0 until the handshake is over. */
  onHandshakeFrame: ((frame: Frame) => void) | undefined = undefined

  private readonly control: ChannelWriter
  private readonly heartbeat = new Heartbeat(HEARTBEAT_FRAME)
  private readonly freezeWatch = new FreezeWatch()
  private readonly channels = new Map<number, RawChannel>()
  private readonly pausers = new Set<object>()
  private numbers = new ChannelNumbers(0)
  private requests: Requests | undefined = undefined
  private isClosing = false
  /** Set when a wait for a closing handshake has timed out, so that later waits are skipped. */
  private isUnresponsive = false

  constructor(
    private readonly pipe: Pipe,
    private readonly reader: FrameReader<Frame, Parser>,
    readonly settings: RawConnectionSettings,
    readonly background: Background
  ) {
    this.writer = new SocketWriter(pipe, (error) => this.end(networkLost(error)))
    this.control = new ChannelWriter(this.writer, 0, MIN_FRAME_SIZE)
    reader.onRead = () => {
      this.heartbeat.heard()
      this.freezeWatch.heard()
      this.writer.noteRead()
      this.isUnresponsive = false
    }
  }

  get frameMax(): number {
    return this.negotiated.frameMax
  }

  /** Whether there is a known reason for the broker's answers to stay away. */
  get isStalled(): boolean {
    return this.blockedByBroker !== undefined || this.pausers.size > 0
  }

  /** The one loop that hands each frame to its channel. */
  get dispatchLoop(): Effect.Effect<void> {
    return this.reader.dispatchLoop(
      () => this.closed === undefined,
      (frame) => this.dispatch(frame),
      (closed) => this.end(closed)
    )
  }

  get awaitEnd(): Effect.Effect<ConnectionClosed> {
    return Effect.map(
      this.changes.until(() => this.closed !== undefined),
      () => this.closed!
    )
  }

  send(frame: Uint8Array): void {
    this.control.send(frame)
  }

  setNegotiated(negotiated: Negotiated): void {
    if (this.closed !== undefined) return
    const { channelMax, frameMax, heartbeatSeconds } = (this.negotiated = negotiated)
    this.reader.parser.frameMax = frameMax
    this.numbers = new ChannelNumbers(channelMax)
    this.requests = new Requests({
      channel: 0,
      frameMax,
      background: this.background,
      timeoutMillis: this.settings.requestTimeoutMillis,
      send: (frame) => this.send(frame),
      onOverdue: () => false
    })
    this.freezeWatch.start({
      isExcused: () => this.isStalled || this.isClosing,
      probe: () => this.probe(),
      onSilence: () =>
        this.end(networkLost(new Error("the broker did not answer after this process had been suspended")))
    })
    this.heartbeat.start(
      heartbeatSeconds,
      this.writer,
      () => this.pausers.size > 0,
      (seconds) => this.end(heartbeatsMissed(seconds))
    )
  }

  /** Opens a channel and prepares it. If that fails or is interrupted, the channel is closed again. */
  openChannel<E>(
    prepare: (rawChannel: RawChannel) => Effect.Effect<void, E>
  ): Effect.Effect<RawChannel, E | CallError> {
    const isSettled = () =>
      this.closed !== undefined ||
      this.numbers.hasFree ||
      [...this.channels.values()].every((rawChannel) => rawChannel.closed === undefined)
    return Effect.uninterruptibleMask((restore) =>
      Effect.flatMap(restore(this.changes.until(isSettled)), (): Effect.Effect<RawChannel, E | CallError> => {
        if (this.closed !== undefined) return Effect.fail(new Discarded(this.closed))
        if (this.isClosing) return Effect.fail(closedByApplication())
        const number = this.numbers.take()
        if (number === undefined) {
          if (!isSettled()) return restore(this.openChannel(prepare))
          return Effect.fail(channelClosedHere("ChannelLimit", `All ${this.numbers.max} channels are in use`))
        }
        const rawChannel = new RawChannel(this, number)
        this.channels.set(number, rawChannel)
        return restore(Effect.flatMap(rawChannel.call("channel.open", {}), () => prepare(rawChannel))).pipe(
          Effect.onError(() => Effect.sync(() => rawChannel.close())),
          Effect.as(rawChannel)
        )
      })
    )
  }

  forget(rawChannel: RawChannel): void {
    this.channels.delete(rawChannel.number)
    this.numbers.free(rawChannel.number)
    this.changes.notify()
  }

  updateSecret(
    secret: Redacted.Redacted<string>,
    reason: string,
    onAccepted = (): void => {}
  ): Effect.Effect<void, CallError> {
    const args = { newSecret: Buffer.from(Redacted.value(secret)), reason }
    return this.requests!.call("connection.update-secret", args, () => {
      onAccepted()
      this.onSecretAccepted(secret)
    })
  }

  /** Stops reading while any owner asks for it. That holds up every channel, so it is a last resort. */
  setPaused(owner: object, isPaused: boolean): void {
    const wasPaused = this.pausers.size > 0
    if (isPaused) this.pausers.add(owner)
    else this.pausers.delete(owner)
    if (this.closed !== undefined || wasPaused === this.pausers.size > 0) return
    if (wasPaused) this.pipe.resume()
    else this.pipe.pause()
  }

  reviewFlow(): void {
    const isPaused = [...this.channels.values()].some((rawChannel) => rawChannel.isPaused)
    const reason = this.blockedByBroker ?? (isPaused ? "channel.flow" : undefined)
    if (reason === this.blockedReason || this.closed !== undefined) return
    this.blockedReason = reason
    this.onBlockedChange()
    this.changes.notify()
  }

  /** Waits for the broker's part in a closing handshake, unless it is known not to come. */
  awaitClosingStep(isDone: () => boolean): Effect.Effect<void> {
    const isOver = () =>
      isDone() || this.closed !== undefined || this.isUnresponsive || this.blockedByBroker !== undefined
    return Effect.suspend(() =>
      isOver()
        ? Effect.void
        : Effect.map(waitAtMost(this.changes.until(isOver), this.settings.closeTimeoutMillis), (isInTime) => {
            if (isInTime) return
            this.isUnresponsive = true
            this.changes.notify()
          })
    )
  }

  /** Closes the channels, then the connection. */
  get close(): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      if (this.closed !== undefined) return
      this.isClosing = true
      for (const rawChannel of [...this.channels.values()]) rawChannel.close()
      yield* this.awaitClosingStep(() => this.channels.size === 0)
      this.send(encodeMethod(0, "connection.close", { replyCode: 200 }))
      yield* this.awaitClosingStep(() => false)
      this.end(closedByApplication())
    })
  }

  /** `isOwn` is false for the close of another socket, which this one must not answer. */
  end(closed: ConnectionClosed, isOwn = true): void {
    if (this.closed !== undefined) return
    this.closed = this.isClosing ? closedByApplication() : closed
    this.heartbeat.stop()
    this.freezeWatch.stop()
    this.unansweredAtEnd = [...this.channels.values()].flatMap(({ requests }) => requests.unanswered)
    this.onEnd(this.closed)
    this.writer.stop(isOwn ? closeFrame(closed) : undefined)
    this.requests?.fail(this.closed)
    for (const rawChannel of [...this.channels.values()]) rawChannel.connectionEnded(this.closed)
    this.channels.clear()
    this.changes.notify()
  }

  /** Asks for any answer, with a method that changes nothing. */
  private probe(): void {
    const idle = [...this.channels.values()].find(
      (each) => each.closed === undefined && each.requests.unanswered.length === 0
    )
    if (idle !== undefined) return idle.requests.post("channel.flow", { active: true }, () => {})
    this.background.fork(
      Effect.ignore(
        Effect.map(
          this.openChannel(() => Effect.void),
          (opened) => opened.close()
        )
      )
    )
  }

  private dispatch(frame: Frame): void {
    if (frame.channel !== 0) {
      const rawChannel = this.channels.get(frame.channel)
      if (rawChannel === undefined)
        throw new ProtocolError(`${frame.name} came on channel ${frame.channel}, which is closed`)
      return rawChannel.receive(frame)
    }
    if (frame.name === "connection.close") return this.end(connectionClosedByBroker(frame.args))
    if (this.onHandshakeFrame !== undefined) return this.onHandshakeFrame(frame)
    if (frame.name === "connection.close-ok" && this.isClosing) return this.end(closedByApplication())
    if (frame.name !== "connection.blocked" && frame.name !== "connection.unblocked") {
      return this.requests!.receive(frame)
    }
    this.blockedByBroker = frame.name === "connection.blocked" ? frame.args.reason : undefined
    for (const rawChannel of this.channels.values()) rawChannel.wake()
    this.reviewFlow()
  }
}

const closeFrame = ({ closedBy, replyCode }: ConnectionClosed): Uint8Array | undefined => {
  if (closedBy === "broker") return encodeMethod(0, "connection.close-ok", {})
  if (closedBy === "protocol") return encodeMethod(0, "connection.close", { replyCode, replyText: "FRAME_ERROR" })
  return undefined
}
