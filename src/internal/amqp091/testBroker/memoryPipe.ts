/** Bytes between a client and the broker in one process. Neither side is ever called from within the other. */
import type { Pipe, PipeListener } from "../../transport/pipe.js"

/** What the broker can do with a pipe. */
export interface BrokerEnd {
  send(chunk: Uint8Array): void
  /** Ends the pipe after what was sent. */
  hangUp(): void
}

export interface BrokerListener {
  /** The chunk is the broker's to keep. */
  onData(chunk: Uint8Array): void
  /** Called once, whichever side ended the pipe. */
  onEnd(): void
}

export class MemoryPipe implements Pipe, BrokerEnd {
  private toClient: Array<Uint8Array> = []
  /** Set once the broker is done with the pipe. The client hears of it after the last chunk. */
  private ending: { readonly error: unknown } | undefined
  private isClientGone = false
  private isPaused = false
  private isFlushDue = false

  /** `later` must run its tasks in order, and never at once. */
  constructor(
    private readonly client: PipeListener,
    private readonly broker: BrokerListener,
    private readonly later: (task: () => void) => void
  ) {}

  write(chunks: ReadonlyArray<Uint8Array>, done: (isWritten: boolean) => void): void {
    // A copy, because the client reuses its buffers and the broker keeps the bodies.
    const bytes = this.isClientGone ? undefined : Buffer.concat(chunks)
    this.later(() => {
      const isWritten = bytes !== undefined && this.ending === undefined
      if (isWritten) this.broker.onData(bytes)
      done(isWritten)
    })
  }

  pause(): void {
    this.isPaused = true
  }

  resume(): void {
    this.isPaused = false
    this.flushLater()
  }

  destroy(): void {
    if (this.isClientGone) return
    this.isClientGone = true
    this.toClient = []
    this.later(() => this.hangUp())
  }

  send(chunk: Uint8Array): void {
    if (this.isClientGone || this.ending !== undefined) return
    this.toClient.push(chunk)
    this.flushLater()
  }

  hangUp(): void {
    this.end(undefined)
  }

  /** Ends the pipe as a network fault does: what is under way in either direction is lost. */
  cut(error: Error): void {
    this.toClient = []
    this.end(error)
  }

  private end(error: unknown): void {
    if (this.ending !== undefined) return
    this.ending = { error }
    this.broker.onEnd()
    this.flushLater()
  }

  private flushLater(): void {
    if (this.isFlushDue) return
    this.isFlushDue = true
    this.later(() => {
      this.isFlushDue = false
      this.flush()
    })
  }

  private flush(): void {
    if (!this.isPaused && this.toClient.length > 0) this.client.onData(Buffer.concat(this.toClient.splice(0)))
    if (this.isClientGone || this.ending === undefined || this.toClient.length > 0) return
    this.isClientGone = true
    this.client.onEnd(this.ending.error)
  }
}
