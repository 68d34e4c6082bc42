/** The chunks of Effect 4's streams and queues are arrays. */
export { isChunk } from "effect4/Chunk"

export type Chunk<A> = ReadonlyArray<A>

export const unsafeFromArray = <A>(items: ReadonlyArray<A>): Chunk<A> => items

export const toReadonlyArray = <A>(chunk: Chunk<A>): ReadonlyArray<A> => chunk
