import type { Socket } from "node:net"
import { ByteWriter } from "../../src/internal/bytes/byteWriter.js"
import { beginFrame, endFrame } from "../../src/internal/amqp091/wire/frames.js"
import type { Table } from "../../src/internal/data/table.js"
import { encodeMethod, type Frame } from "../../src/internal/amqp091/wire/methodCodec.js"
import { type MethodName, methods, type PartialArguments } from "../../src/internal/amqp091/wire/methods.js"
import { Parser } from "../../src/internal/amqp091/wire/parser.js"
import type { Properties } from "../../src/internal/data/properties.js"
import { writeHeader } from "../../src/internal/amqp091/wire/properties.js"
import {
  FRAME_BODY,
  FRAME_END,
  FRAME_HEARTBEAT,
  FRAME_OVERHEAD,
  MAX_FRAME_SIZE,
  MIN_FRAME_SIZE,
  PROTOCOL_HEADER
} from "../../src/internal/amqp091/wire/protocol.js"
import { FrameSplitter } from "./FrameSplitter.js"

/** A method from the client, with its message if it carries one. */
export type Received<Name extends MethodName = MethodName> = Frame<Name> & {
  readonly connection: PeerConnection
  /** The number by which to confirm a publish. 0 for any other method, and outside confirm mode. */
  readonly confirmNumber: number
}

export interface PeerMessage extends Properties {
  readonly body?: string | Uint8Array
}

export interface Greeting {
  /** Default: those of a RabbitMQ 3.13. */
  readonly serverProperties?: Table
  /** Separated by spaces. Default: "PLAIN AMQPLAIN". */
  readonly mechanisms?: string
  /** Default: 2047 channels, frames of 128 KiB, a heartbeat of 60 seconds. */
  readonly tune?: PartialArguments<"connection.tune">
  /** Replaces `connection.start` as the answer to the protocol header. */
  readonly greet?: (connection: PeerConnection) => void
}

interface Listener {
  frame(frame: Received): void
  /** Something other than a frame happened: a heartbeat, an error or the end. */
  change(): void
}

interface ChannelState {
  confirming: boolean
  published: number
  delivered: number
}

const CAPABILITIES = [
  "publisher_confirms",
  "exchange_exchange_bindings",
  "basic.nack",
  "consumer_cancel_notify",
  "connection.blocked",
  "consumer_priorities",
  "authentication_failure_close",
  "per_consumer_qos",
  "direct_reply_to"
]
const SERVER_PROPERTIES: Table = {
  product: "RabbitMQ",
  version: "3.13.0",
  capabilities: Object.fromEntries(CAPABILITIES.map((name) => [name, true]))
}
const HEARTBEAT = Buffer.of(FRAME_HEARTBEAT, 0, 0, 0, 0, 0, 0, FRAME_END)

/** The broker's side of one connection to a `ScriptedPeer`. */
export class PeerConnection {
  heartbeats = 0
  closed = false
  /** Why the client's bytes could not be parsed, or what a handler threw. The connection is dropped over it. */
  error: unknown

  private muted = false
  private names = 0
  private frameMax = MIN_FRAME_SIZE
  private headerMissing = PROTOCOL_HEADER.length
  private readonly parser = new Parser(MAX_FRAME_SIZE)
  private readonly channels = new Map<number, ChannelState>()
  private readonly splitter = new FrameSplitter({
    wantsFrame: () => true,
    frame: (bytes) => this.readFrame(bytes),
    bytes: (bytes) => this.readHeader(bytes)
  })

  constructor(
    /** 1 for the first connection that the peer accepted. */
    readonly number: number,
    /** For what no method here covers, such as `pause()` to make the client's writes back up. */
    readonly socket: Socket,
    private readonly greeting: Greeting,
    private readonly listener: Listener
  ) {
    socket.on("data", (chunk: Buffer) => {
      try {
        this.splitter.push(chunk)
      } catch (error) {
        this.error = error
        this.drop()
        listener.change()
      }
    })
    // A client may reset the connection; "close" follows.
    socket.on("error", () => {})
    socket.on("close", () => {
      this.closed = true
      listener.change()
    })
  }

  sendRaw(bytes: Uint8Array | string): void {
    if (!this.muted && this.socket.writable) this.socket.write(bytes)
  }

  /** A field that is left out is zero, false or empty. */
  send<Name extends MethodName>(channel: number, name: Name, args: PartialArguments<Name> = {} as never): void {
    this.sendRaw(encodeMethod(channel, name, args))
  }

  sendMessage<Name extends "basic.deliver" | "basic.get-ok" | "basic.return">(
    channel: number,
    name: Name,
    args: PartialArguments<Name>,
    message: PeerMessage = {}
  ): void {
    const body = typeof message.body === "string" ? Buffer.from(message.body) : (message.body ?? Buffer.alloc(0))
    const out = new ByteWriter(256)
    out.bytes(encodeMethod(channel, name, args))
    writeHeader(out, channel, body.length, message)
    const step = this.frameMax - FRAME_OVERHEAD
    for (let at = 0; at < body.length; at += step) {
      const mark = beginFrame(out, FRAME_BODY, channel)
      out.bytes(body.subarray(at, at + step))
      endFrame(out, mark)
    }
    this.sendRaw(out.take())
  }

  /** Delivers to the consumer that a `basic.consume` started, under the channel's next tag, which it returns. */
  deliver(
    consume: Received<"basic.consume">,
    message: PeerMessage = {},
    args: PartialArguments<"basic.deliver"> = {}
  ): number {
    const deliveryTag = args.deliveryTag ?? ++this.channel(consume.channel).delivered
    const all = { consumerTag: consumerTagOf(consume), routingKey: consume.args.queue, ...args, deliveryTag }
    this.sendMessage(consume.channel, "basic.deliver", all, message)
    return deliveryTag
  }

  /** Closes the frame's channel over it, or the connection if it came on channel 0. */
  refuse(frame: Frame, replyCode: number, replyText: string): void {
    const { classId, methodId } = methods[frame.name]
    const name = frame.channel === 0 ? "connection.close" : "channel.close"
    this.send(frame.channel, name, { replyCode, replyText, classId, methodId })
  }

  /** Gives the default answer. A handler can keep a frame and call this later. */
  answer(frame: Received): void {
    const { channel } = frame
    if ("noWait" in frame.args && frame.args.noWait) return
    switch (frame.name) {
      case "connection.start-ok":
      case "connection.secure-ok":
        return this.send(0, "connection.tune", {
          channelMax: 2047,
          frameMax: 131_072,
          heartbeat: 60,
          ...this.greeting.tune
        })
      case "connection.close":
        this.send(0, "connection.close-ok")
        return this.end()
      case "connection.close-ok":
        return this.end()
      case "channel.flow":
        return this.send(channel, "channel.flow-ok", frame.args)
      case "queue.declare":
        return this.send(channel, "queue.declare-ok", {
          queue: frame.args.queue || `amq.gen-${this.number}-${++this.names}`
        })
      case "basic.consume":
        return this.send(channel, "basic.consume-ok", { consumerTag: consumerTagOf(frame) })
      case "basic.cancel":
        return this.send(channel, "basic.cancel-ok", { consumerTag: frame.args.consumerTag })
      case "basic.get":
        return this.send(channel, "basic.get-empty")
      case "basic.publish":
        if (frame.confirmNumber > 0) this.send(channel, "basic.ack", { deliveryTag: frame.confirmNumber })
        return
      default: {
        const ok = `${frame.name}-ok`
        if (ok in methods) this.send(channel, ok as MethodName)
      }
    }
  }

  /** Sends nothing more, not even heartbeats, and keeps the socket open. */
  mute(): void {
    this.muted = true
  }

  /** Closes the socket once all that was sent has left. */
  end(): void {
    if (!this.muted) this.socket.end()
  }

  /** Closes the socket at once. */
  drop(): void {
    this.socket.destroy()
  }

  private channel(number: number): ChannelState {
    const state = this.channels.get(number) ?? { confirming: false, published: 0, delivered: 0 }
    this.channels.set(number, state)
    return state
  }

  private readHeader(bytes: Buffer): void {
    const from = PROTOCOL_HEADER.length - this.headerMissing
    if (!bytes.equals(PROTOCOL_HEADER.subarray(from, from + bytes.length))) {
      throw new Error("The client sent bytes that are neither the protocol header nor a frame")
    }
    this.headerMissing -= bytes.length
    if (this.headerMissing > 0) return
    const { greet, mechanisms = "PLAIN AMQPLAIN", serverProperties = SERVER_PROPERTIES } = this.greeting
    if (greet !== undefined) return greet(this)
    this.send(0, "connection.start", {
      versionMinor: 9,
      serverProperties,
      mechanisms: Buffer.from(mechanisms),
      locales: Buffer.from("en_US")
    })
  }

  private readFrame(bytes: Buffer): void {
    if (this.socket.destroyed) return
    if (bytes[0] === FRAME_HEARTBEAT) {
      // Echoing keeps the client content without a timer here.
      this.heartbeats++
      this.sendRaw(HEARTBEAT)
      this.listener.change()
    }
    const frames: Array<Frame> = []
    this.parser.parse(bytes, frames)
    for (const frame of frames) this.listener.frame({ ...frame, connection: this, confirmNumber: this.track(frame) })
  }

  /** Keeps the books whatever a handler answers, and returns the frame's confirm number. */
  private track(frame: Frame): number {
    if (frame.name === "connection.tune-ok") this.frameMax = frame.args.frameMax || MAX_FRAME_SIZE
    if (frame.name === "channel.open") this.channels.delete(frame.channel)
    const channel = this.channel(frame.channel)
    if (frame.name === "confirm.select") channel.confirming = true
    return frame.name === "basic.publish" && channel.confirming ? ++channel.published : 0
  }
}

const chosenTags = new WeakMap<object, string>()
let tagCount = 0

/** The tag that the client asked for, or else the one that the peer chose. */
const consumerTagOf = ({ args }: Frame<"basic.consume">): string => {
  if (args.consumerTag === "" && !chosenTags.has(args)) chosenTags.set(args, `amq.ctag-${++tagCount}`)
  return chosenTags.get(args) ?? args.consumerTag
}
