/** The chunks that have come and are not yet decoded, and the messages in them. */
import { DecodeFailed } from "../../../AmqpError.js"
import { Deque } from "../../data/deque.js"
import type { OffsetTracker } from "../../data/offsetTracker.js"
import { rootOf } from "../../errors/secrets.js"
import { crc32 } from "../message/compression.js"
import { StoredMessage } from "../message/readMessage.js"
import { type Chunk, ChunkCursor } from "../wire/chunk.js"
import type { ReadSettings } from "./options.js"
import type { Position } from "./position.js"
import { endOf } from "./start.js"

/** A delivery, with what the reader needs to know of it. */
export class Delivery extends StoredMessage {
  /** That of the stream that it came from: its handler may still run when the reader has jumped. */
  readonly #tracker: OffsetTracker
  readonly #size: number

  constructor(stream: string, cursor: ChunkCursor, tracker: OffsetTracker) {
    super(stream, cursor)
    this.#tracker = tracker
    this.#size = cursor.end - cursor.start
  }

  get storedSize(): number {
    return this.#size
  }

  end(isHandled: boolean): void {
    if (isHandled) this.#tracker.finish(this.offset)
    else this.#tracker.drop(this.offset)
  }
}

/** A chunk with a wrong checksum is fetched this often before its messages count as undecodable. */
const FETCHES = 3

export interface BufferPlan {
  readonly stream: string
  readonly settings: ReadSettings
  readonly maxUnpackedSize: number
  readonly position: Position
  /** Has everything from the first needed offset sent again. */
  refetch(why: string): void
}

export class ChunkBuffer {
  bytes = 0
  private readonly chunks = new Deque<Chunk>()
  private cursor: ChunkCursor | undefined = undefined
  private damaged = { offset: -1, times: 0 }

  constructor(private readonly plan: BufferPlan) {}

  get size(): number {
    return this.chunks.size + Number(this.cursor !== undefined)
  }

  add(chunk: Chunk): void {
    this.chunks.push(chunk)
    this.bytes += chunk.entries?.length ?? 0
  }

  clear(): void {
    this.chunks.drain()
    this.cursor = undefined
    this.bytes = 0
  }

  /**
   * The next message that needs a handler, which the tracker then holds. For an error it holds the first of the offsets
   * that cannot be read, and `skipTo` tells where they end.
   */
  next(): Delivery | { readonly error: DecodeFailed; readonly skipTo: number } | undefined {
    const { position, stream } = this.plan
    for (;;) {
      const cursor = this.cursor ?? this.open()
      if (cursor === undefined) return undefined
      if (!cursor.next()) {
        this.bytes -= cursor.chunk.entries?.length ?? 0
        this.cursor = undefined
        continue
      }
      const { tracker } = position
      let detail = cursor.problem
      const offset = detail === undefined ? cursor.offset : Math.max(cursor.offset, position.neededFrom)
      if (!tracker.receive(offset)) continue
      try {
        if (detail === undefined) return new Delivery(stream, cursor, tracker)
      } catch (error) {
        detail = rootOf(error).message
      }
      return { error: new DecodeFailed({ detail, stream, offset }), skipTo: cursor.nextOffset }
    }
  }

  private open(): ChunkCursor | undefined {
    const { maxUnpackedSize, position, settings } = this.plan
    const chunk = this.chunks.shift()
    if (chunk === undefined) return undefined
    position.tracker.abandonBelow(chunk.firstOffset)
    if (position.isTooEarly(chunk)) position.tracker.pass(endOf(chunk) - 1)
    const cursor = (this.cursor = new ChunkCursor(chunk, position.neededFrom, settings.unpack, maxUnpackedSize))
    if (!settings.checksums || chunk.entries === undefined || crc32(chunk.entries) === chunk.crc) return cursor
    const times = this.damaged.offset === chunk.firstOffset ? this.damaged.times + 1 : 1
    this.damaged = { offset: chunk.firstOffset, times }
    if (times < FETCHES) return void this.plan.refetch(`the chunk at offset ${chunk.firstOffset} has a wrong checksum`)
    cursor.refuse("its chunk has a wrong checksum")
    return cursor
  }
}
