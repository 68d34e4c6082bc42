/**
 * One socket of the stream protocol, from its handshake to its end. It knows nothing of recovery.
 * Whatever ends it, `end` runs once, and tells every slot and every waiting request.
 */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { ConnectionClosed, RequestTimeout, StreamFailed } from "../../../AmqpError.js"
import type { ByteReader } from "../../bytes/byteReader.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import type { WriteBuffer } from "../../bytes/writeBuffer.js"
import { waitAtMost, withTimeout } from "../../effect/time.js"
import { Signal } from "../../effect/waiting.js"
import { closedByApplication, heartbeatsMissed, networkLost } from "../../errors/closed.js"
import type { FrameReader } from "../../transport/frameReader.js"
import { FreezeWatch } from "../../transport/freezeWatch.js"
import { Heartbeat } from "../../transport/heartbeat.js"
import { saslResponse } from "../../transport/negotiation.js"
import type { Pipe } from "../../transport/pipe.js"
import { type FrameSource, SocketWriter } from "../../transport/socketWriter.js"
import type { Mechanism } from "../../transport/url.js"
import {
  type Answer,
  closeAnswerFrame,
  closeConnection,
  consumerUpdateAnswerFrame,
  encodeRequest,
  HEARTBEAT_FRAME,
  type NodeAddress,
  queryPartitions,
  type Request,
  saslAuthenticate
} from "../wire/commands.js"
import type { StringMap } from "../wire/fields.js"
import type { Frame } from "../wire/parser.js"
import { CODE, IDS_PER_SOCKET, KEY } from "../wire/protocol.js"
import { failedHere, refusalOf } from "./failures.js"
import type { Target } from "./handshake.js"
import { type Role, Slot } from "./slot.js"

/** What the handshake settled. */
export interface Negotiated {
  readonly serverProperties: StringMap
  readonly mechanism: Mechanism
  readonly username: string
  readonly frameMax: number
  readonly heartbeatSeconds: number
  /** Which node this is. Behind a load balancer the address that was dialled does not tell. */
  readonly node: NodeAddress
}

export type CallError = StreamFailed | ConnectionClosed | RequestTimeout

interface Waiting {
  readonly key: number
  answered(content: ByteReader): void
  failed(closed: ConnectionClosed): void
}

export class RawConnection implements FrameSource {
  isAwake = false
  readonly writer: SocketWriter
  /** Notified when it ends, when it is tuned, and when a slot becomes free. */
  readonly changes: Signal = new Signal()
  readonly slots: Map<number, Slot> = new Map()
  /** Set before anyone but the handshake gets the raw connection. */
  negotiated!: Negotiated
  tune: Extract<Frame, { name: "Tune" }> | undefined = undefined
  closed: ConnectionClosed | undefined = undefined
  /** Runs before the slots learn of the end. */
  onEnd: (closed: ConnectionClosed) => void = () => {}
  onIdle: () => void = () => {}

  private readonly heartbeat = new Heartbeat(HEARTBEAT_FRAME)
  private readonly freezeWatch = new FreezeWatch()
  private readonly waiting = new Map<number, Waiting>()
  private unsent: Array<Uint8Array> = []
  private nextCorrelationId = 0
  private nextId = 0
  private isClosing = false

  constructor(
    pipe: Pipe,
    private readonly reader: FrameReader<Frame>,
    readonly target: Target
  ) {
    this.writer = new SocketWriter(pipe, (error) => this.end(networkLost(error)))
    reader.onRead = () => {
      this.heartbeat.heard()
      this.freezeWatch.heard()
      this.writer.noteRead()
    }
  }

  get version(): string {
    return this.negotiated.serverProperties.version ?? "of an unknown version"
  }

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

  /** During a disk alarm the broker does not read from a socket that has publishers, so it answers nothing there. */
  private get mayBeBlocked(): boolean {
    return [...this.slots.values()].some(({ role }) => role === "publisher")
  }

  setNegotiated(negotiated: Negotiated): void {
    this.negotiated = negotiated
    if (this.closed !== undefined) return
    this.freezeWatch.start({
      isExcused: () => this.isClosing,
      probe: () => this.post(queryPartitions("amq.direct"), () => {}),
      onSilence: () =>
        this.end(networkLost(new Error("the broker did not answer after this process had been suspended")))
    })
    this.heartbeat.start(
      negotiated.heartbeatSeconds,
      this.writer,
      () => false,
      (seconds) => this.end(heartbeatsMissed(seconds))
    )
  }

  send(frame: Uint8Array): void {
    if (this.closed !== undefined) return
    this.unsent.push(frame)
    this.writer.wake(this)
  }

  fill(writeBuffer: WriteBuffer): boolean {
    for (const frame of this.unsent) writeBuffer.out.bytes(frame)
    this.unsent = []
    return false
  }

  /** `onAnswer` runs before any later frame is handed on. */
  post<A>(request: Request<A>, onAnswer: (answer: Answer<A>) => void, failed: Waiting["failed"] = () => {}): void {
    if (this.closed !== undefined) return failed(this.closed)
    const correlationId = (this.nextCorrelationId = (this.nextCorrelationId + 1) >>> 0)
    this.waiting.set(correlationId, {
      key: KEY[request.name],
      answered: (content) => onAnswer(request.read(content)),
      failed
    })
    this.send(encodeRequest(request, correlationId))
  }

  /** It has no deadline. */
  exchange<A>(request: Request<A>): Effect.Effect<Answer<A>, ConnectionClosed> {
    return Effect.async((resume) =>
      this.post(
        request,
        (answer) => resume(Effect.succeed(answer)),
        (closed) => resume(Effect.fail(closed))
      )
    )
  }

  /** The broker answers in order, so a socket with an overdue answer is of no more use, and is ended. */
  call<A>(request: Request<A>, ...harmlessCodes: ReadonlyArray<number>): Effect.Effect<A, CallError> {
    const timeoutMillis = this.target.requestTimeoutMillis
    const overdue = () => {
      const error = new RequestTimeout({ operation: request.name, timeoutMillis })
      if (!this.mayBeBlocked) this.end(networkLost(error))
      return error
    }
    return Effect.flatMap(withTimeout(this.exchange(request), timeoutMillis, overdue), ({ code, value }) =>
      code === CODE.Ok || harmlessCodes.includes(code)
        ? Effect.succeed(value as A)
        : Effect.fail(refusalOf(request.name, request.stream, code))
    )
  }

  /** Ids go round, so that one is used again as late as possible. One must be free. */
  takeSlot(role: Role, stream: string): Slot {
    while (this.slots.has(this.nextId)) this.nextId = (this.nextId + 1) % IDS_PER_SOCKET
    const slot = new Slot(this, this.nextId, role, stream)
    this.slots.set(slot.id, slot)
    this.nextId = (this.nextId + 1) % IDS_PER_SOCKET
    return slot
  }

  free(slot: Slot): void {
    this.slots.delete(slot.id)
    this.changes.notify()
    if (this.slots.size === 0) this.onIdle()
  }

  /** The broker ends the connection if it refuses the secret. */
  updateSecret(secret: Redacted.Redacted<string>): Effect.Effect<void, CallError> {
    const { mechanism, username } = this.negotiated
    const request = saslAuthenticate(mechanism, saslResponse(mechanism, username, Redacted.value(secret)))
    return Effect.mapError(this.call(request), (error) =>
      error._tag === "StreamFailed"
        ? new StreamFailed({
            stream: "",
            reason: "AccessRefused",
            responseCode: error.responseCode,
            detail: "The broker refused the new secret, or it is that of another user"
          })
        : error
    )
  }

  get close(): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      if (this.closed !== undefined) return
      this.isClosing = true
      yield* waitAtMost(Effect.ignore(this.exchange(closeConnection())), this.target.closeTimeoutMillis)
      this.end(closedByApplication())
    })
  }

  end(cause: ConnectionClosed, lastFrame?: Uint8Array): void {
    if (this.closed !== undefined) return
    const closed = (this.closed = this.isClosing ? closedByApplication() : cause)
    this.heartbeat.stop()
    this.freezeWatch.stop()
    this.writer.stop(lastFrame)
    this.onEnd(closed)
    for (const slot of this.slots.values()) slot.lose(closed)
    this.slots.clear()
    for (const { failed } of this.waiting.values()) failed(closed)
    this.waiting.clear()
    this.changes.notify()
  }

  private dispatch(frame: Frame): void {
    switch (frame.name) {
      case "Answer": {
        const waiting = this.waiting.get(frame.correlationId)
        if (waiting?.key !== frame.key) throw new ProtocolError(`an answer with key ${frame.key} fits no request`)
        waiting.answered(frame.content)
        return void this.waiting.delete(frame.correlationId)
      }
      case "Tune":
        this.tune = frame
        return this.changes.notify()
      case "Close": {
        const closed = new ConnectionClosed({ closedBy: "broker", replyCode: frame.code, replyText: frame.reason })
        return this.end(closed, closeAnswerFrame(frame.correlationId))
      }
      case "MetadataUpdate": {
        const cause = failedHere(frame.stream, "Unavailable", "it has lost its leader or a replica, or was deleted")
        for (const slot of [...this.slots.values()]) if (slot.stream === frame.stream) slot.lose(cause)
        return
      }
      default: {
        const slot = this.slots.get(frame.id)
        if (slot !== undefined) slot.receive(frame)
        else if (frame.name === "ConsumerUpdate") this.send(consumerUpdateAnswerFrame(frame.correlationId, undefined))
      }
    }
  }
}
