import type { Socket } from "node:net"

/** The faults of one direction. All connections of a proxy share the same object. */
export interface Faults {
  holding: boolean
  chunkSize: number | undefined
  bytesPerSecond: number | undefined
}

/** A throttled forwarder sends this much time's worth of bytes at once. */
const SLICE_MS = 20

/** The writing half of one direction of one proxied connection. It pauses its source while it cannot keep up. */
export class Forwarder {
  private held: Array<Buffer> = []
  private queue: Array<Buffer> = []
  private cancelWait: (() => void) | undefined
  /** When the throttle allows the next write. */
  private dueAt = 0
  private reading = true
  private sourceEnded = false
  private isSevered = false

  constructor(
    private readonly source: Socket,
    private readonly target: Socket,
    private readonly faults: Faults
  ) {
    const ended = () => {
      this.sourceEnded = true
      this.pump()
    }
    source.on("end", ended).on("close", ended)
    target.on("connect", () => this.pump()).on("drain", () => this.pump())
    target.on("close", () => this.sever())
  }

  get severed(): boolean {
    return this.isSevered
  }

  send(bytes: Buffer): void {
    if (this.isSevered) return
    if (this.faults.holding) this.held.push(bytes)
    else this.queue.push(bytes)
    this.pump()
  }

  /** Acts on a change of the faults. */
  refresh(): void {
    if (!this.faults.holding && this.held.length > 0) this.queue.push(Buffer.concat(this.held.splice(0)))
    this.stopWaiting()
    this.dueAt = 0
    this.pump()
  }

  setReading(reading: boolean): void {
    this.reading = reading
    this.pump()
  }

  /** From now on nothing reaches the target, not even the end of the stream. The source is still read. */
  sever(): void {
    this.isSevered = true
    this.held = []
    this.queue = []
    this.stopWaiting()
    this.pump()
  }

  private pump(): void {
    const { source, target } = this
    while (this.queue.length > 0 && !this.cancelWait && !target.connecting && !target.writableNeedDrain) {
      this.writePiece()
    }

    const isFlushed = this.queue.length === 0
    if (this.reading && isFlushed) source.resume()
    else source.pause()

    if (this.sourceEnded && isFlushed && this.held.length === 0 && !this.faults.holding && !this.isSevered) {
      // A source that is gone altogether can take no answer either.
      if (source.destroyed) target.destroySoon()
      else target.end()
    }
  }

  private writePiece(): void {
    const { bytesPerSecond, chunkSize } = this.faults
    const head = this.queue[0] as Buffer
    const slice = bytesPerSecond === undefined ? Infinity : Math.ceil((bytesPerSecond * SLICE_MS) / 1000)
    const size = Math.min(head.length, chunkSize ?? Infinity, slice)
    if (size === head.length) this.queue.shift()
    else this.queue[0] = head.subarray(size)
    this.target.write(head.subarray(0, size))

    let delay = 0
    if (bytesPerSecond !== undefined) {
      // A timer that fires late is made up for, but idle time earns no more than one slice.
      const now = performance.now()
      this.dueAt = Math.max(this.dueAt, now - SLICE_MS) + (size * 1000) / bytesPerSecond
      delay = this.dueAt - now
    }
    if (delay >= 1 || chunkSize !== undefined) this.wait(delay)
  }

  private wait(delay: number): void {
    const resume = () => {
      this.cancelWait = undefined
      this.pump()
    }
    if (delay >= 1) {
      const timer = setTimeout(resume, delay)
      this.cancelWait = () => clearTimeout(timer)
    } else {
      const immediate = setImmediate(resume)
      this.cancelWait = () => clearImmediate(immediate)
    }
  }

  private stopWaiting(): void {
    this.cancelWait?.()
    this.cancelWait = undefined
  }
}
