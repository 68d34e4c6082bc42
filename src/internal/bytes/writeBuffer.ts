/** The bytes of one socket write. Small pieces are gathered in a slab that is reused, and large ones are only lent. */
import { ByteWriter } from "./byteWriter.js"

/** Told once the socket can no longer read the bytes. */
export interface WriteListener {
  afterWrite(isWritten: boolean): void
}

const SLAB_SIZE = 32 * 1024
/** Below this, a copy costs less than one more piece in a vectored write. */
const COPY_LIMIT = 1024

export class WriteBuffer {
  private readonly slab = new ByteWriter(SLAB_SIZE)
  private chunks: Array<Uint8Array> = []
  private chunkBytes = 0
  private listeners: Array<WriteListener> = []
  /** Messages that were encoded one after the other lie side by side, and go out as one piece. */
  private run: Buffer | undefined = undefined
  private runStart = 0
  private runEnd = 0

  get size(): number {
    return this.chunkBytes + this.slab.length + this.runEnd - this.runStart
  }

  /** Where to encode the bytes that come next. */
  get out(): ByteWriter {
    if (this.run !== undefined) this.closeRun()
    return this.slab
  }

  /** The range must stay unchanged until the write has ended. */
  addRange(buffer: Buffer, start: number, end: number): void {
    if (buffer !== this.run || start !== this.runEnd) {
      if (this.run !== undefined) this.closeRun()
      this.run = buffer
      this.runStart = start
    }
    this.runEnd = end
  }

  /** Never copies. */
  lend(bytes: Uint8Array): void {
    if (this.out.length > 0) this.push(this.slab.take())
    this.push(bytes)
  }

  notify(listener: WriteListener): void {
    this.listeners.push(listener)
  }

  /** Nothing may be added from here until `finish`. */
  seal(): ReadonlyArray<Uint8Array> {
    if (this.run !== undefined && this.slab.length === 0) this.closeRun(0)
    if (this.out.length > 0) this.push(this.slab.take())
    return this.chunks
  }

  finish(isWritten: boolean): void {
    this.chunks = []
    this.chunkBytes = 0
    this.slab.rewind()
    if (this.listeners.length === 0) return
    const listeners = this.listeners
    this.listeners = []
    for (const listener of listeners) listener.afterWrite(isWritten)
  }

  private push(chunk: Uint8Array): void {
    this.chunks.push(chunk)
    this.chunkBytes += chunk.length
  }

  private closeRun(copyLimit = COPY_LIMIT): void {
    const run = this.run!
    const bytes = run.subarray(this.runStart, this.runEnd)
    this.run = undefined
    this.runStart = this.runEnd = 0
    if (bytes.length < copyLimit) this.slab.bytes(bytes)
    else this.lend(bytes)
  }
}
