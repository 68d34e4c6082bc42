/** What the `platform.ts` of each major takes and gives. */
import type * as Effect from "effect/Effect"

/** What lies under a `Socket`, which itself cannot be tuned or aborted. Each kind has some of these. */
export interface Underlying {
  binaryType?: string
  pause?(): void
  resume?(): void
  setNoDelay?(noDelay: boolean): void
  destroy?(): void
  terminate?(): void
}

export interface SocketReader {
  readonly onOpen: Effect.Effect<void>
  readonly onChunk: (chunk: Uint8Array) => Effect.Effect<void, Error> | undefined
  /** Waits while the reader wants no more, for a socket that is pulled from. */
  readonly whenReading: Effect.Effect<void>
}

/** A GET, or with `form` a POST. It asks for JSON. */
export interface HttpRequest {
  readonly url: URL
  readonly headers?: Readonly<Record<string, string>>
  readonly form?: Readonly<Record<string, string>>
}

export interface HttpHead {
  readonly status: number
  /** By their names in lower case. */
  readonly headers: Readonly<Record<string, string>>
}

/** Succeeds with any status. It reads the body for as long as `onChunk` returns true. */
export type SendHttp = (
  request: HttpRequest,
  onChunk: (chunk: Uint8Array) => boolean
) => Effect.Effect<HttpHead, unknown>
