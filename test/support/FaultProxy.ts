import { once } from "node:events"
import { connect, createServer, type Server, type Socket } from "node:net"
import { reservePort } from "../../scripts/broker/ports.js"
import { FrameSplitter } from "./FrameSplitter.js"
import { type Faults, Forwarder } from "./Forwarder.js"

export type Direction = "toBroker" | "toClient"

export interface TappedFrame {
  /** 1 for the first connection that the proxy accepted, so the newest is `proxy.accepted`. */
  readonly connection: number
  readonly direction: Direction
  /** 1 method, 2 content header, 3 body, 8 heartbeat. */
  readonly type: number
  readonly channel: number
  /** Method frames only. */
  readonly classId?: number
  readonly methodId?: number
  /** All between the frame's header and its end marker. A method's arguments start at offset 4. */
  readonly payload: Buffer
}

/** "cut" and "hold" act like the methods of those names, just before the frame would be forwarded. */
export type Verdict = "forward" | "drop" | "cut" | "hold"

interface SocketPair extends Record<Direction, Forwarder> {
  readonly client: Socket
  readonly broker: Socket
}

const LOOPBACK = "127.0.0.1"
const DIRECTIONS = ["toBroker", "toClient"] as const
/** Half-open sockets leave it to the forwarders whether and when a close is passed on. */
const SOCKET_OPTIONS = { noDelay: true, allowHalfOpen: true }

const noFaults = (): Faults => ({ holding: false, chunkSize: undefined, bytesPerSecond: undefined })

const isOpen = (socket: Socket): boolean => !socket.destroyed && !socket.readableEnded

const parseFrame = (connection: number, direction: Direction, bytes: Buffer): TappedFrame => {
  const type = bytes.readUInt8(0)
  const payload = bytes.subarray(7, -1)
  const frame = { connection, direction, type, channel: bytes.readUInt16BE(1), payload }
  if (type !== 1 || payload.length < 4) return frame
  return { ...frame, classId: payload.readUInt16BE(0), methodId: payload.readUInt16BE(2) }
}

/** A TCP proxy on loopback that fails, on command, in the ways a network does. */
export class FaultProxy {
  private server: Server | undefined
  private boundPort = 0
  private releasePort: (() => void) | undefined
  private acceptedCount = 0
  private readonly pairs = new Set<SocketPair>()
  private readonly faults: Record<Direction, Faults> = { toBroker: noFaults(), toClient: noFaults() }
  private readonly recordings: Array<Array<TappedFrame>> = []
  private interceptor: ((frame: TappedFrame) => Verdict) | undefined

  private constructor(private readonly targetPort: () => number) {}

  /** A function is asked for each connection, which can make the proxy a load balancer. */
  static async start(targetPort: number | (() => number)): Promise<FaultProxy> {
    const proxy = new FaultProxy(typeof targetPort === "number" ? () => targetPort : targetPort)
    // Reserved, so that no other server takes it while the proxy refuses.
    proxy.boundPort = await reservePort({ onDispose: (release) => (proxy.releasePort = release) })
    await proxy.accept()
    return proxy
  }

  get port(): number {
    return this.boundPort
  }

  get url(): string {
    return `amqp://${LOOPBACK}:${this.port}`
  }

  /** How many connections are open on the client's side. */
  get connections(): number {
    return [...this.pairs].filter((pair) => isOpen(pair.client)).length
  }

  /** How many connections there have been in all. */
  get accepted(): number {
    return this.acceptedCount
  }

  /** Closes both sides of every connection, discards what is held and ends any hold. */
  cut(): void {
    for (const pair of this.pairs) {
      this.sever(pair)
      pair.client.destroy()
      pair.broker.destroy()
    }
    for (const direction of DIRECTIONS) this.faults[direction].holding = false
  }

  /** Closes the client's side of every connection while the broker notices nothing. The result closes the other. */
  halfCut(): () => void {
    const pairs = [...this.pairs]
    for (const pair of pairs) {
      this.sever(pair)
      pair.client.destroy()
    }
    return () => pairs.forEach((pair) => pair.broker.destroy())
  }

  /** Existing connections stay open and forward nothing more, not even a close. New ones work. */
  blackHole(): void {
    for (const pair of this.pairs) this.sever(pair)
  }

  /** Buffers, without limit, what arrives from now on in one direction, on new connections too. */
  hold(direction: Direction): void {
    this.faults[direction].holding = true
  }

  release(direction: Direction): void {
    this.change(direction, { holding: false })
  }

  /** Stops reading from the existing connections' clients, so that their sockets back up. */
  stopReading(): void {
    for (const pair of this.pairs) pair.toBroker.setReading(false)
  }

  resumeReading(): void {
    for (const pair of this.pairs) pair.toBroker.setReading(true)
  }

  /** Stops listening at once. Existing connections go on. */
  refuse(): Promise<void> {
    this.server?.close()
    this.server = undefined
    return Promise.resolve()
  }

  /** Listens again on the same port. */
  async accept(): Promise<void> {
    const server = (this.server ??= createServer(SOCKET_OPTIONS, (client) => this.connectToBroker(client)).listen(
      this.boundPort,
      LOOPBACK
    ))
    if (!server.listening) await once(server, "listening")
  }

  /** Forwards in pieces of at most `size` bytes, each with its own write and iteration of the event loop. */
  setChunking(direction: Direction, size: number | undefined): void {
    if (size !== undefined && !(Number.isInteger(size) && size > 0)) throw new RangeError(`Bad chunk size: ${size}`)
    this.change(direction, { chunkSize: size })
  }

  /** Limits each connection's speed in one direction. */
  throttle(direction: Direction, bytesPerSecond: number | undefined): void {
    if (bytesPerSecond !== undefined && !(bytesPerSecond > 0)) throw new RangeError(`Bad rate: ${bytesPerSecond}`)
    this.change(direction, { bytesPerSecond })
  }

  /** A live list of the frames that reach the proxy from now on, including those that it then drops or holds. */
  record(): Array<TappedFrame> {
    const frames: Array<TappedFrame> = []
    this.recordings.push(frames)
    return frames
  }

  /** Lets `decide` settle the fate of each frame from now on. `undefined` removes it. */
  intercept(decide: ((frame: TappedFrame) => Verdict) | undefined): void {
    this.interceptor = decide
  }

  close(): Promise<void> {
    this.cut()
    this.releasePort?.()
    return this.refuse()
  }

  private change(direction: Direction, faults: Partial<Faults>): void {
    Object.assign(this.faults[direction], faults)
    for (const pair of this.pairs) pair[direction].refresh()
  }

  private sever(pair: SocketPair): void {
    for (const direction of DIRECTIONS) pair[direction].sever()
  }

  private connectToBroker(client: Socket): void {
    const connection = ++this.acceptedCount
    const broker = connect({ ...SOCKET_OPTIONS, host: LOOPBACK, port: this.targetPort() })
    const pair: SocketPair = {
      client,
      broker,
      toBroker: this.forward(connection, "toBroker", client, broker),
      toClient: this.forward(connection, "toClient", broker, client)
    }
    this.pairs.add(pair)

    const forgetIfDone = () => {
      const isSevered = pair.toBroker.severed && pair.toClient.severed
      if (!isSevered || isOpen(client) || isOpen(broker)) return
      client.destroy()
      broker.destroy()
      this.pairs.delete(pair)
    }
    // An error is followed by "close", which the forwarders pass on.
    for (const socket of [client, broker])
      socket
        .on("error", () => {})
        .on("end", forgetIfDone)
        .on("close", forgetIfDone)
  }

  private forward(connection: number, direction: Direction, source: Socket, target: Socket): Forwarder {
    const forwarder = new Forwarder(source, target, this.faults[direction])
    const splitter = new FrameSplitter({
      wantsFrame: () => this.recordings.length > 0 || this.interceptor !== undefined,
      bytes: (bytes) => forwarder.send(bytes),
      frame: (bytes) => {
        // An earlier frame of the same read may have cut the connection.
        if (source.destroyed) return
        const frame = parseFrame(connection, direction, bytes)
        for (const frames of this.recordings) frames.push(frame)
        const verdict = forwarder.severed ? "drop" : (this.interceptor?.(frame) ?? "forward")
        if (verdict === "cut") this.cut()
        if (verdict === "hold") this.hold(direction)
        if (verdict !== "drop") forwarder.send(bytes)
      }
    })
    source.on("data", (chunk: Buffer) => splitter.push(chunk))
    return forwarder
  }
}
