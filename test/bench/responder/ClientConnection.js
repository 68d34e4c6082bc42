/** One connection to the responder: agrees to everything, routes nothing, stores nothing. */
import { Buffer } from "node:buffer"
import { ChannelDeliveries } from "./ChannelDeliveries.js"
import * as Frames from "./frames.js"
import { Scanner } from "./Scanner.js"

const { long, longLong, longString, method, octet, short, shortString, table } = Frames

const id = (classId, methodId) => (classId << 16) | methodId
const PUBLISH = id(60, 40)
const ACK = id(60, 80)

const SERVER_PROPERTIES = {
  product: "benchmark responder",
  version: "4.0.0",
  capabilities: {
    publisher_confirms: true,
    "basic.nack": true,
    consumer_cancel_notify: true,
    "connection.blocked": true,
    per_consumer_qos: true
  }
}

const readShortString = (bytes, at) => bytes.toString("latin1", at + 1, at + 1 + bytes[at])

export class ClientConnection {
  scanner = new Scanner(this)
  frameMax = Frames.FRAME_MAX
  /** By number. */
  channels = []

  /** `tally` holds what there is to deliver and what has arrived, for all connections. */
  constructor(socket, tally) {
    this.socket = socket
    this.tally = tally
  }

  read(chunk) {
    try {
      this.scanner.scan(chunk)
      for (const channel of this.channels) if (channel !== undefined) this.confirm(channel)
      this.deliver()
    } catch (error) {
      this.tally.errors.push(error.message)
      this.socket.destroy()
    }
  }

  /** One confirm for all that a read brought. */
  confirm(channel) {
    if (!channel.confirming || channel.published === channel.confirmed) return
    const bytes = Buffer.from(channel.confirmFrame)
    bytes.writeUInt32BE(channel.published, Frames.PREFIX_SIZE + 8)
    channel.confirmed = channel.published
    this.socket.write(bytes)
  }

  deliver() {
    let sent = true
    while (sent && this.tally.stock > 0 && this.socket.writable && !this.socket.writableNeedDrain) {
      sent = false
      for (const channel of this.channels) if (channel?.deliveries.send(this.socket)) sent = true
    }
  }

  onGreeting() {
    const fields = [octet(0), octet(9), table(SERVER_PROPERTIES), longString("PLAIN"), longString("en_US")]
    this.socket.write(method(0, 10, 10, ...fields))
  }

  onFrame(type, number, bytes, start, end) {
    if (type === Frames.METHOD) {
      const methodId = bytes.readInt32BE(start)
      if (methodId === ACK)
        this.channels[number].deliveries.ack(bytes.readUInt32BE(start + 8), (bytes[start + 12] & 1) === 1)
      else if (methodId !== PUBLISH) this.answer(number, methodId, bytes.subarray(start + 4, end))
    } else if (type === Frames.HEADER) {
      this.channels[number].missing = bytes.readUInt32BE(start + 8)
      this.onBody(number, 0)
    } else if (type === Frames.HEARTBEAT) {
      this.socket.write(Frames.frame(Frames.HEARTBEAT, 0))
    } else {
      throw new Error(`frame type ${type} is unknown`)
    }
  }

  onBody(number, size) {
    const channel = this.channels[number]
    this.tally.bytes += size
    channel.missing -= size
    if (channel.missing < 0) throw new Error("a body is longer than its header says")
    if (channel.missing > 0) return
    channel.published++
    this.tally.messages++
  }

  /** Always replies: no client here sets no-wait. */
  answer(number, methodId, fields) {
    const channel = this.channels[number]
    const reply = (...rest) => this.socket.write(method(number, ...rest))
    switch (methodId) {
      case id(10, 11): // connection.start-ok
        return reply(10, 30, short(2047), long(Frames.FRAME_MAX), short(60))
      case id(10, 31): // connection.tune-ok
        this.frameMax = fields.readUInt32BE(2) || Frames.FRAME_MAX
        return
      case id(10, 40): // connection.open
        return reply(10, 41, shortString(""))
      case id(10, 50): // connection.close
        this.channels = []
        return this.socket.end(method(0, 10, 51))
      case id(20, 10): // channel.open
        this.channels[number] = this.openChannel(number)
        return reply(20, 11, longString(""))
      case id(20, 40): // channel.close
        this.channels[number] = undefined
        return reply(20, 41)
      case id(40, 10): // exchange.declare
        return reply(40, 11)
      case id(50, 10): // queue.declare
        return reply(50, 11, shortString(readShortString(fields, 2) || "amq.gen-bench"), long(0), long(0))
      case id(50, 20): // queue.bind
        return reply(50, 21)
      case id(60, 10): // basic.qos
        channel.prefetch = fields.readUInt16BE(4)
        return reply(60, 11)
      case id(60, 20): {
        // basic.consume
        const consumerTag = readShortString(fields, 3 + fields[2]) || `consumer-${channel.deliveries.consumers.length}`
        channel.deliveries.add(consumerTag, channel.prefetch, this.frameMax)
        return reply(60, 21, shortString(consumerTag))
      }
      case id(60, 30): // basic.cancel
        channel.deliveries.cancel(readShortString(fields, 0))
        return reply(60, 31, shortString(readShortString(fields, 0)))
      case id(85, 10): // confirm.select
        channel.confirming = true
        return reply(85, 11)
      default:
        throw new Error(`method ${methodId >> 16}.${methodId & 0xffff} was not expected`)
    }
  }

  openChannel(number) {
    return {
      confirming: false,
      published: 0,
      confirmed: 0,
      missing: 0,
      prefetch: 0,
      confirmFrame: method(number, 60, 80, longLong(0), octet(1)),
      deliveries: new ChannelDeliveries(number, this.tally)
    }
  }
}
