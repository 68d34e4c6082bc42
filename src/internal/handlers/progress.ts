/** How far a reader has come in one stream, in terms that fit every protocol. */

/** A message that the stream held. Another message at its offset shows that the stream was made anew. */
export interface Landmark {
  readonly offset: number
  /** Unset if the content is unknown, and only the offset can be checked. */
  readonly digest?: string | undefined
}

/** The same for the stream protocol: no chunk up to this offset was written after this time. */
export interface ChunkMark {
  readonly offset: number
  readonly timeMillis: number
}

export interface Progress {
  /** The reader goes on after this offset. It is -1 while offset 0 is still to be handled. */
  readonly offset: number
  readonly landmark?: Landmark | undefined
  readonly chunk?: ChunkMark | undefined
  /** Retention may remove up to here with no warning: a filter has left it out, or the warning was given. */
  readonly passed?: number | undefined
}
