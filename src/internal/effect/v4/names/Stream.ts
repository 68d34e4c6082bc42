import * as Stream from "effect4/Stream"

export * from "effect4/Stream"
export { unwrap as unwrapScoped } from "effect4/Stream"

/** `map` must keep at least one item. */
export const mapChunks = <A, E>(
  self: Stream.Stream<A, E>,
  map: (chunk: ReadonlyArray<A>) => ReadonlyArray<A>
): Stream.Stream<A, E> => Stream.mapArray(self, (chunk) => map(chunk) as typeof chunk)
