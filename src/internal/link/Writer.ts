/**
 * The one point that every outgoing frame of a link passes.
 *
 * - It writes once a turn, after the fibers that are ready have run, so they share the write and no timer is needed.
 * - One write is outstanding at a time. What waits for it stays with its owner, where it can still be withdrawn.
 * - Lanes take turns, so one that is sending large bodies holds up no other.
 */
import { Deque } from "../state/Deque.js"
import { Batch, type Lender } from "./Batch.js"
import type { Pipe } from "./Pipe.js"

/** The output of one channel. */
export interface Outlet {
  /** Whether it is in the writer's queue. Only the writer sets it. */
  isAwake: boolean
  /** Adds frames until the batch has reached `limit` bytes. Returns whether it has more. */
  fill(batch: Batch, limit: number): boolean
}

const BATCH_BYTES = 1024 * 1024
const TURN_BYTES = 256 * 1024
/** A socket that takes each write at once would otherwise keep timers and reads from running. */
const WRITES_BETWEEN_YIELDS = 16

export class Writer {
  private readonly batch = new Batch()
  private readonly awake = new Deque<Outlet>()
  private state: "idle" | "scheduled" | "writing" = "idle"
  private isStopped = false
  private writesSinceRead = 0

  constructor(
    private readonly pipe: Pipe,
    /** Must stop the writer: a frame was left unfinished. */
    private readonly onBroken: (error: unknown) => void
  ) {}

  wake(outlet: Outlet): void {
    if (outlet.isAwake) return
    outlet.isAwake = true
    this.awake.push(outlet)
    if (this.state === "idle") this.schedule()
  }

  /** A read shows that the event loop is turning. */
  noteRead(): void {
    this.writesSinceRead = 0
  }

  /** Destroys the pipe. The last words go out first if the socket is free. */
  stop(lastWords?: Uint8Array): void {
    this.isStopped = true
    if (lastWords === undefined || this.state === "writing") this.pipe.destroy()
    else this.pipe.write([lastWords], () => this.pipe.destroy())
  }

  /** For a message that was cut short: its earlier frames may be in the outstanding write. */
  afterLastWrite(lender: Lender): void {
    if (this.state === "writing") this.batch.notify(lender)
    else lender.afterWrite(false)
  }

  private schedule(): void {
    this.state = "scheduled"
    if (++this.writesSinceRead % WRITES_BETWEEN_YIELDS === 0) setImmediate(this.flush)
    else process.nextTick(this.flush)
  }

  private readonly flush = (): void => {
    if (this.isStopped) return
    const { awake, batch } = this
    this.state = "writing"
    try {
      while (awake.size > 0 && batch.size < BATCH_BYTES) {
        const outlet = awake.shift()!
        outlet.isAwake = false
        if (outlet.fill(batch, batch.size + TURN_BYTES)) this.wake(outlet)
      }
    } catch (error) {
      this.onBroken(error)
    }
    if (this.isStopped) return this.written(false)
    if (batch.size === 0) this.state = "idle"
    else this.pipe.write(batch.seal(), this.written)
  }

  private readonly written = (isWritten: boolean): void => {
    // After a failed write the pipe ends, and with it the link.
    if (!isWritten) this.isStopped = true
    this.state = "idle"
    if (this.awake.size > 0) this.schedule()
    this.batch.finish(isWritten)
  }
}
