/** Node 20 has no counter of allocated bytes, so this adds up how far the heap grows between collections. */
import { GCProfiler, getHeapStatistics } from "node:v8"

/** Gives the bytes that `run` allocates on V8's heap. Those of buffers are outside it. */
export const allocatedBy = async (run) => {
  const profiler = new GCProfiler()
  profiler.start()
  const before = getHeapStatistics().used_heap_size
  await run()
  const after = getHeapStatistics().used_heap_size
  const freed = profiler
    .stop()
    .statistics.map(
      ({ afterGC, beforeGC }) => beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize
    )
  return freed.reduce((sum, bytes) => sum + bytes, after - before)
}
