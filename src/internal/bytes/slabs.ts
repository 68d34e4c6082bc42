/**
 * The memory in which messages are encoded, one after the other. A slab is used again once every message in it has
 * let go: fresh memory costs more to touch than a message costs to encode.
 */
import { ByteWriter } from "./byteWriter.js"

const SLAB_SIZE = 128 * 1024
const SPARE_SLABS = 16

export class Slab {
  /** The writer counts as one while it is filling the slab. One that never gets to 0 is left to the garbage collector. */
  users = 1

  constructor(
    readonly buffer: Buffer,
    private readonly spares: Array<Slab>
  ) {}

  unref(): void {
    if (--this.users === 0 && this.buffer.length === SLAB_SIZE && this.spares.length < SPARE_SLABS)
      this.spares.push(this)
  }
}

class SlabWriter extends ByteWriter {
  private readonly spares: Array<Slab> = []
  private slab = new Slab(this.buffer, this.spares)

  constructor() {
    super(SLAB_SIZE)
  }

  open(): this {
    if (this.slab.users === 1) this.rewind()
    else this.begin()
    return this
  }

  /** Keeps the record that was just written. */
  hold(): Slab {
    this.slab.users++
    return this.slab
  }

  protected override allocate(size: number): Buffer {
    const full = this.slab
    this.slab = (size === SLAB_SIZE ? this.spares.pop() : undefined) ?? new Slab(super.allocate(size), this.spares)
    this.slab.users = 1
    full.unref()
    return this.slab.buffer
  }
}

let shared: SlabWriter | undefined

/** Starts a record. It must be held before the next one starts. */
export const openRecord = (): ByteWriter & Pick<SlabWriter, "hold"> => (shared ??= new SlabWriter()).open()
