/** Requests to one socket that do not wait for each other's answers. A refusal fails only the request that caused it. */
import * as Effect from "effect/Effect"
import type { RequestError, RequestTimeout } from "../../../AmqpError.js"
import { Lock } from "../../effect/lock.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { CallError } from "../raw/requests.js"
import { isClosedByApplication } from "./refusals.js"

export class PipelinedChannel {
  private rawChannel: RawChannel | undefined = undefined
  private readonly opening = new Lock()
  /** Once the broker has left a request unanswered, the others fail with it, and do not each wait as long. */
  private timeout: RequestTimeout | undefined = undefined

  constructor(
    readonly rawConnection: RawConnection,
    private readonly depth: number
  ) {}

  send(request: (rawChannel: RawChannel) => Effect.Effect<void, CallError>): Effect.Effect<void, RequestError> {
    return Effect.catchAll(Effect.flatMap(this.acquire, request), (error) => {
      if (error._tag === "RequestTimeout") this.timeout = error
      if (error._tag !== "Discarded") return Effect.fail(error)
      // Another request has closed the channel.
      const isLost =
        error.closed._tag === "ConnectionClosed" ||
        this.rawConnection.closed !== undefined ||
        isClosedByApplication(error.closed)
      return isLost ? Effect.fail(error.closed) : Effect.zipRight(Effect.yieldNow(), this.send(request))
    })
  }

  close(): void {
    this.rawChannel?.close()
  }

  private get acquire(): Effect.Effect<RawChannel, CallError> {
    const adopt = (rawChannel: RawChannel) =>
      Effect.sync(() => {
        rawChannel.requests.depth = this.depth
        this.rawChannel = rawChannel
      })
    return this.opening.around(
      Effect.suspend(() => {
        if (this.timeout !== undefined) return Effect.fail(this.timeout)
        const { rawChannel } = this
        return rawChannel !== undefined && rawChannel.closed === undefined
          ? Effect.succeed(rawChannel)
          : this.rawConnection.openChannel(adopt)
      })
    )
  }
}
