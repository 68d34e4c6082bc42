/** The broker's end of one connection: the handshake, opening and closing channels, and blocking. */
import { ByteWriter } from "../../bytes/byteWriter.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { Deque } from "../../data/deque.js"
import { isTable, type Table } from "../../data/table.js"
import { beginFrame, endFrame } from "../wire/frames.js"
import { encodeMethod, type Frame } from "../wire/methodCodec.js"
import { type Arguments, type MethodName, methods, type PartialArguments } from "../wire/methods.js"
import { Parser } from "../wire/parser.js"
import { writeHeader } from "../wire/properties.js"
import { FRAME_BODY, FRAME_OVERHEAD, MIN_FRAME_SIZE, PROTOCOL_HEADER } from "../wire/protocol.js"
import { BrokerChannel, releaseChannels } from "./brokerChannel.js"
import type { BrokerEnd } from "./memoryPipe.js"
import { MAX_BODY_SIZE, type Message } from "./message.js"
import type { BrokerState, Peer } from "./peer.js"
import { Refusal, VIRTUAL_HOST } from "./refusal.js"

const FRAME_MAX = 131_072
const CHANNEL_MAX = 2047

const serverProperties: Table = {
  product: "TestBroker",
  // The RabbitMQ whose behaviour it follows, for clients that go by the version.
  version: "4.3.0",
  capabilities: {
    publisher_confirms: true,
    exchange_exchange_bindings: true,
    "basic.nack": true,
    consumer_cancel_notify: true,
    "connection.blocked": true,
    consumer_priorities: true,
    authentication_failure_close: true,
    per_consumer_qos: true,
    direct_reply_to: true
  }
}

const asRefusal = (error: unknown): Refusal => {
  if (error instanceof Refusal) return error
  if (error instanceof ProtocolError) return new Refusal("FRAME_ERROR", error.message)
  return new Refusal("INTERNAL_ERROR", `TestBroker failed: ${String(error)}`)
}

const closeArguments = (refusal: Refusal, cause: Frame | undefined): PartialArguments<"channel.close"> => ({
  replyCode: refusal.replyCode,
  replyText: refusal.message,
  classId: cause && methods[cause.name].classId,
  methodId: cause && methods[cause.name].methodId
})

export class BrokerConnection implements Peer {
  user = ""

  /** During the handshake, the method that must come next. */
  private state: "connection.start-ok" | "connection.tune-ok" | "connection.open" | "open" | "closing" | "ended" =
    "connection.start-ok"
  private headerBytesSeen = 0
  private capabilities: Table = {}
  private isBlocked = false
  private readonly parser = new Parser(FRAME_MAX, MAX_BODY_SIZE)
  private readonly inbox = new Deque<Frame>()
  private readonly out = new ByteWriter(8192)
  private readonly channels = new Map<number, BrokerChannel | "closing">()

  constructor(
    readonly broker: BrokerState,
    private readonly pipe: BrokerEnd
  ) {}

  get openChannels(): ReadonlyArray<BrokerChannel> {
    return [...this.channels.values()].filter((channel) => channel !== "closing")
  }

  understands(capability: string): boolean {
    return this.capabilities[capability] === true
  }

  send<Name extends MethodName>(channel: number, name: Name, args: PartialArguments<Name>, message?: Message): void {
    const out = this.out
    out.begin()
    out.bytes(encodeMethod(channel, name, args))
    if (message !== undefined) {
      const { body, properties } = message
      const pieceSize = this.parser.frameMax - FRAME_OVERHEAD
      writeHeader(out, channel, body.length, properties)
      for (let at = 0; at < body.length; at += pieceSize) {
        const mark = beginFrame(out, FRAME_BODY, channel)
        out.bytes(body.subarray(at, at + pieceSize))
        endFrame(out, mark)
      }
    }
    this.pipe.send(out.take())
  }

  /** The chunk must not change afterwards: stored bodies are views of it. */
  receive(chunk: Uint8Array): void {
    const frames: Array<Frame> = []
    let failure: Refusal | undefined
    try {
      this.parser.parse(this.afterProtocolHeader(chunk), frames)
    } catch (error) {
      failure = asRefusal(error)
    }
    for (const frame of frames) this.inbox.push(frame)
    this.work()
    if (failure === undefined) return
    // The parser is lost, so a close-ok could not be read.
    this.closeConnection(failure, undefined)
    this.hangUp()
  }

  /** Handles what has arrived. As in RabbitMQ, a publish during an alarm holds up itself and all that follows it. */
  work(): void {
    for (let frame = this.inbox.peek(); frame !== undefined; frame = this.inbox.peek()) {
      this.setBlocked(this.broker.hasAlarm && frame.name === "basic.publish" && this.state === "open")
      if (this.isBlocked) return
      this.inbox.shift()
      try {
        if (frame.channel === 0) this.onConnectionMethod(frame)
        else this.onChannelMethod(frame)
      } catch (error) {
        const refusal = asRefusal(error)
        if (frame.channel === 0 || refusal.closesConnection) this.closeConnection(refusal, frame)
        else this.closeChannel(refusal, frame)
      }
    }
  }

  /** The pipe is gone. */
  end(): void {
    this.state = "ended"
    this.inbox.drain()
    this.release()
  }

  private afterProtocolHeader(chunk: Uint8Array): Uint8Array {
    const expected = PROTOCOL_HEADER.subarray(this.headerBytesSeen, this.headerBytesSeen + chunk.length)
    if (expected.length === 0) return chunk
    if (expected.some((byte, index) => byte !== chunk[index])) throw new ProtocolError("this is not AMQP 0-9-1")
    this.headerBytesSeen += expected.length
    if (this.headerBytesSeen === PROTOCOL_HEADER.length) {
      const [mechanisms, locales] = [Buffer.from("PLAIN"), Buffer.from("en_US")]
      this.send(0, "connection.start", { versionMajor: 0, versionMinor: 9, serverProperties, mechanisms, locales })
    }
    return chunk.subarray(expected.length)
  }

  private setBlocked(isBlocked: boolean): void {
    if (isBlocked === this.isBlocked) return
    this.isBlocked = isBlocked
    if (!this.understands("connection.blocked")) return
    if (isBlocked) this.send(0, "connection.blocked", { reason: "low on memory" })
    else this.send(0, "connection.unblocked", {})
  }

  private onConnectionMethod(frame: Frame): void {
    if (frame.name === "connection.close") {
      this.release()
      this.send(0, "connection.close-ok", {})
      return this.hangUp()
    }
    if (this.state === "closing") return frame.name === "connection.close-ok" ? this.hangUp() : undefined
    if (this.state === "open" && frame.name === "connection.update-secret") {
      return this.send(0, "connection.update-secret-ok", {})
    }
    if (frame.name !== this.state) throw new Refusal("COMMAND_INVALID", `unexpected method ${frame.name}`)
    if (frame.name === "connection.start-ok") this.logIn(frame.args)
    else if (frame.name === "connection.tune-ok") this.tune(frame.args)
    else if (frame.name === "connection.open") this.open(frame.args)
  }

  /** Any password will do. The name is kept to check the `userId` of messages. */
  private logIn({ clientProperties: { capabilities }, response }: Arguments<"connection.start-ok">): void {
    if (isTable(capabilities)) this.capabilities = capabilities
    this.user = Buffer.from(response).toString().split("\0")[1] ?? ""
    this.state = "connection.tune-ok"
    this.send(0, "connection.tune", { channelMax: CHANNEL_MAX, frameMax: FRAME_MAX, heartbeat: 0 })
  }

  private tune({ frameMax }: Arguments<"connection.tune-ok">): void {
    if (frameMax < MIN_FRAME_SIZE || frameMax > FRAME_MAX) {
      throw new Refusal("NOT_ALLOWED", `negotiated frame_max = ${frameMax} is not ${MIN_FRAME_SIZE} to ${FRAME_MAX}`)
    }
    this.parser.frameMax = frameMax
    this.state = "connection.open"
  }

  private open({ virtualHost }: Arguments<"connection.open">): void {
    if (virtualHost !== VIRTUAL_HOST) {
      throw new Refusal("NOT_ALLOWED", `TestBroker does not support virtual hosts other than '${VIRTUAL_HOST}'`)
    }
    this.state = "open"
    this.send(0, "connection.open-ok", {})
  }

  private onChannelMethod(frame: Frame): void {
    if (this.state === "closing") return
    if (this.state !== "open") throw new Refusal("COMMAND_INVALID", `unexpected method ${frame.name}`)
    const id = frame.channel
    const channel = this.channels.get(id)
    if (channel === "closing") {
      // If two closes crossed, the client still owes its close-ok.
      if (frame.name === "channel.close") this.send(id, "channel.close-ok", {})
      else if (frame.name === "channel.close-ok") this.channels.delete(id)
    } else if (frame.name === "channel.open") {
      if (channel !== undefined) throw new Refusal("CHANNEL_ERROR", "second 'channel.open' seen")
      this.channels.set(id, new BrokerChannel(id, this))
      this.send(id, "channel.open-ok", {})
    } else if (channel === undefined) {
      throw new Refusal("CHANNEL_ERROR", "expected 'channel.open'")
    } else if (frame.name === "channel.close") {
      this.channels.delete(id)
      releaseChannels([channel])
      this.send(id, "channel.close-ok", {})
    } else channel.handle(frame)
  }

  private closeChannel(refusal: Refusal, cause: Frame): void {
    const channel = this.channels.get(cause.channel)
    this.channels.set(cause.channel, "closing")
    if (channel instanceof BrokerChannel) releaseChannels([channel])
    this.send(cause.channel, "channel.close", closeArguments(refusal, cause))
  }

  private closeConnection(refusal: Refusal, cause: Frame | undefined): void {
    if (this.state === "closing" || this.state === "ended") return
    this.state = "closing"
    this.release()
    this.send(0, "connection.close", closeArguments(refusal, cause))
  }

  private hangUp(): void {
    this.end()
    this.pipe.hangUp()
  }

  private release(): void {
    const channels = this.openChannels
    this.channels.clear()
    releaseChannels(channels)
    this.broker.host.removeQueuesOf(this)
  }
}
