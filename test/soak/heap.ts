const HEAP_SAMPLES = 40

/** Adds the bytes in use after a garbage collection, if a sample is due when this share of the run is done. */
export const sampleHeap = (samples: Array<number>, share: number): void => {
  if (samples.length >= share * HEAP_SAMPLES) return
  gc!()
  const { arrayBuffers, heapUsed } = process.memoryUsage()
  samples.push(heapUsed + arrayBuffers)
}
