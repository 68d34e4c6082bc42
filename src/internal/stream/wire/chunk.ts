/** A chunk: the unit in which a stream is stored and delivered. */
import { ByteReader } from "../../bytes/byteReader.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { asBuffer } from "../../bytes/text.js"
import { SUB_ENTRY } from "./protocol.js"

export const CHUNK_HEADER_SIZE = 48

export interface Chunk {
  readonly firstOffset: number
  /** How many messages it has, each of which takes one offset. */
  readonly records: number
  /** When the broker wrote it. */
  readonly timeMillis: number
  readonly crc: number
  /** The size of its entries. */
  readonly size: number
  /** Unset if they were over the connection's limit, and have been skipped. */
  readonly entries: Buffer | undefined
}

/** The header also gives sizes for a Bloom filter and a trailer, but those are not sent. */
export const readChunk = (input: ByteReader, isWhole: boolean): Chunk => {
  if (input.u8() >> 4 !== 5) throw new ProtocolError("a chunk has an unknown format")
  input.skip(3)
  const records = input.u32()
  const timeMillis = input.u64()
  input.skip(8)
  const firstOffset = input.u64()
  // Up there, adding one changes nothing, and a reader would never get to the next message.
  if (!Number.isSafeInteger(firstOffset + records)) throw new ProtocolError("a chunk has offsets beyond 2^53")
  const crc = input.u32()
  const size = input.u32()
  input.skip(8)
  const entries = isWhole ? input.buffer.subarray(input.skip(size), input.offset) : undefined
  return { firstOffset, records, timeMillis, crc, size, entries }
}

/** Gives a sub-entry's messages, or throws. It must make no more than `size` bytes. */
export type Unpack = (codec: number, stored: Uint8Array, size: number) => Uint8Array

/**
 * Goes through the messages of a chunk. It unpacks one sub-entry at a time, as it gets there, so a chunk of many takes
 * no more memory than its largest.
 */
export class ChunkCursor {
  /** The current message: its offset, and where its bytes are. */
  offset: number
  start = 0
  end = 0
  /** Set if the current message cannot be read. It then stands for all from `offset` up to `nextOffset`. */
  problem: string | undefined = undefined
  nextOffset: number

  private readonly entries: ByteReader
  private readonly endOffset: number
  private source: ByteReader
  private subEntry: ByteReader | undefined = undefined
  private subEntryEndOffset = 0
  private refusal: string | undefined = undefined

  /** Sub-entries that end before `from` are not unpacked. */
  constructor(
    readonly chunk: Chunk,
    private readonly from: number,
    private readonly unpack: Unpack,
    private readonly maxUnpackedSize: number
  ) {
    this.source = this.entries = new ByteReader(chunk.entries ?? Buffer.alloc(0))
    this.offset = this.nextOffset = chunk.firstOffset
    this.endOffset = chunk.firstOffset + chunk.records
    if (chunk.entries === undefined)
      this.refuse(`its chunk of ${chunk.size} bytes is over the connection's maxMessageSize`)
  }

  get buffer(): Buffer {
    return this.source.buffer
  }

  /** A view of the current message, from this place in `buffer` to its end. */
  restFrom(at: number): Uint8Array {
    return this.source.viewOf(at, this.end - at)
  }

  /** Makes all its messages one that cannot be read. */
  refuse(problem: string): void {
    this.refusal = problem
  }

  /** Moves to the next message at or after `from`, and returns whether there is one. It never throws. */
  next(): boolean {
    do {
      if (this.nextOffset >= this.endOffset) return false
      this.offset = this.nextOffset
      this.problem = undefined
      try {
        this.readNext()
      } catch (error) {
        // Damage within a sub-entry ends with it. Any other hides where the next entry starts.
        this.nextOffset = this.offset < this.subEntryEndOffset ? this.subEntryEndOffset : this.endOffset
        this.problem = error instanceof Error ? error.message : String(error)
      }
    } while (this.nextOffset <= this.from)
    return true
  }

  private readNext(): void {
    const { entries } = this
    if (this.refusal !== undefined) throw new ProtocolError(this.refusal)
    if (this.offset < this.subEntryEndOffset) return this.readMessage(this.subEntry!)
    if (((entries.buffer[entries.offset] ?? 0) & SUB_ENTRY) === 0) return this.readMessage(entries)
    const codec = (entries.u8() >> 4) & 7
    const count = entries.u16()
    const size = entries.u32()
    const stored = entries.bytes(entries.u32())
    this.subEntryEndOffset = Math.min(this.offset + count, this.endOffset)
    if (count === 0 || this.subEntryEndOffset <= this.from) {
      this.nextOffset = this.subEntryEndOffset
      if (count === 0) throw new ProtocolError("a sub-entry has no messages")
      return
    }
    if (codec !== 0 && size > this.maxUnpackedSize) {
      throw new ProtocolError(`its sub-entry unpacks to ${size} bytes, but the limit is ${this.maxUnpackedSize}`)
    }
    this.subEntry = new ByteReader(asBuffer(codec === 0 ? stored : this.unpack(codec, stored, size)))
    this.readMessage(this.subEntry)
  }

  private readMessage(input: ByteReader): void {
    this.source = input
    this.start = input.skip(input.u32())
    this.end = input.offset
    this.nextOffset++
  }
}
