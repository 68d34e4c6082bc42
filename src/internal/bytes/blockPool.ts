const BLOCK_SIZE = 128 * 1024

/**
 * Memory for copies of large bodies. Fresh buffers would be freed only by the garbage collector, which lets a fast
 * publisher's memory grow far beyond what is in flight.
 */
export class BlockPool {
  /** A smaller body would leave most of its block empty. */
  static readonly SMALLEST_BODY: number = BLOCK_SIZE / 2

  private free: Array<ArrayBufferLike> = []

  copy(segments: ReadonlyArray<Uint8Array>, size: number): Array<Uint8Array> {
    const blocks: Array<Uint8Array> = []
    for (let missing = size; missing > 0; missing -= BLOCK_SIZE) {
      const memory = this.free.pop() ?? Buffer.allocUnsafeSlow(BLOCK_SIZE).buffer
      blocks.push(new Uint8Array(memory, 0, Math.min(missing, BLOCK_SIZE)))
    }
    let copied = 0
    for (const segment of segments) {
      for (let from = 0; from < segment.length;) {
        const at = copied % BLOCK_SIZE
        const piece = segment.subarray(from, from + BLOCK_SIZE - at)
        blocks[(copied - at) / BLOCK_SIZE]!.set(piece, at)
        from += piece.length
        copied += piece.length
      }
    }
    return blocks
  }

  giveBack(blocks: ReadonlyArray<Uint8Array>): void {
    for (const block of blocks) this.free.push(block.buffer)
  }

  /** For an idle publisher. */
  clear(): void {
    this.free = []
  }
}
