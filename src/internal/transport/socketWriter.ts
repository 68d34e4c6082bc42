/**
 * The one point that every outgoing frame of a raw connection passes.
 *
 * - It writes once in a turn of the event loop, after the fibers that are ready have run, so they share the write and no timer is needed.
 * - One write is outstanding at a time. What waits for it stays with its owner, where it can still be withdrawn.
 * - It pulls frames from its sources in rotation, so one that is sending large bodies holds up no other.
 */
import { WriteBuffer, type WriteListener } from "../bytes/writeBuffer.js"
import { Deque } from "../data/deque.js"
import type { Pipe } from "./pipe.js"

/** The output of one channel. */
export interface FrameSource {
  /** Whether it is in the writer's queue. Only the writer sets it. */
  isAwake: boolean
  /** Adds frames until the buffer has reached `limit` bytes. Returns whether it has more. */
  fill(writeBuffer: WriteBuffer, limit: number): boolean
}

const WRITE_BYTES = 1024 * 1024
const SOURCE_BYTES = 256 * 1024
/** A socket that takes each write at once would otherwise keep timers and reads from running. */
const WRITES_BETWEEN_YIELDS = 16

export class SocketWriter {
  private readonly writeBuffer = new WriteBuffer()
  private readonly awake = new Deque<FrameSource>()
  private state: "idle" | "scheduled" | "writing" = "idle"
  private isStopped = false
  private writesSinceRead = 0

  constructor(
    private readonly pipe: Pipe,
    /** Must stop the writer: a frame was left unfinished. */
    private readonly onBroken: (error: unknown) => void
  ) {}

  wake(source: FrameSource): void {
    if (source.isAwake) return
    source.isAwake = true
    this.awake.push(source)
    if (this.state === "idle") this.schedule()
  }

  /** A read shows that the event loop is turning. */
  noteRead(): void {
    this.writesSinceRead = 0
  }

  /** Destroys the pipe. The close frame goes out first if the socket is free. */
  stop(closeFrame?: Uint8Array): void {
    this.isStopped = true
    if (closeFrame === undefined || this.state === "writing") this.pipe.destroy()
    else this.pipe.write([closeFrame], () => this.pipe.destroy())
  }

  /** For a message that was cut short: its earlier frames may be in the outstanding write. */
  afterLastWrite(listener: WriteListener): void {
    if (this.state === "writing") this.writeBuffer.notify(listener)
    else listener.afterWrite(false)
  }

  private schedule(): void {
    this.state = "scheduled"
    if (++this.writesSinceRead % WRITES_BETWEEN_YIELDS === 0) setImmediate(this.flush)
    else process.nextTick(this.flush)
  }

  private readonly flush = (): void => {
    if (this.isStopped) return
    const { awake, writeBuffer } = this
    this.state = "writing"
    try {
      while (awake.size > 0 && writeBuffer.size < WRITE_BYTES) {
        const source = awake.shift()!
        source.isAwake = false
        if (source.fill(writeBuffer, writeBuffer.size + SOURCE_BYTES)) this.wake(source)
      }
    } catch (error) {
      this.onBroken(error)
    }
    if (this.isStopped) return this.written(false)
    if (writeBuffer.size === 0) this.state = "idle"
    else this.pipe.write(writeBuffer.seal(), this.written)
  }

  private readonly written = (isWritten: boolean): void => {
    // After a failed write the pipe ends, and with it the raw connection.
    if (!isWritten) this.isStopped = true
    this.state = "idle"
    if (this.awake.size > 0) this.schedule()
    this.writeBuffer.finish(isWritten)
  }
}
