/** The receiving half of a low-level channel: its prefetch, its consumers, `get` and `recover`. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { RequestError } from "../../AmqpError.js"
import type { Origin } from "../consuming/delivery.js"
import { Feed } from "../consuming/Feed.js"
import { getOne, type GetOptions, type GetResult } from "../consuming/get.js"
import { MAX_PREFETCH, termsOf } from "../consuming/options.js"
import type { ChannelLife } from "../link/ChannelLife.js"
import type { CallError } from "../link/Requests.js"
import { unsupported } from "../recovery/Admin.js"
import type { ManagedChannel } from "../recovery/ManagedChannel.js"
import { type Named, queueRef } from "../recovery/queueRef.js"
import { Lock } from "../shared/Lock.js"
import { checkInteger, refuse, validate } from "../shared/validate.js"
import { queueType } from "../state/TopologyRecord.js"
import type { ConsumeOptions, Subscription } from "./api.js"
import { hasMovingStart, StreamPosition } from "./StreamPosition.js"
import type { Transactions } from "./Transactions.js"

export const checkPrefetch = (count: number): number => checkInteger("prefetch", count, 0, MAX_PREFETCH)

export class Receiving {
  private global = 0
  /** The consumers of queue types over which the broker may close the whole connection. */
  private readonly restricted = new Map<Feed, "quorum" | "stream">()
  /** The broker gives a consumer the prefetch that was set last, so nothing may come between the two. */
  private readonly qosLock = new Lock()

  constructor(
    private readonly channel: ManagedChannel,
    private readonly transactions: Transactions,
    private perConsumer: number
  ) {}

  prefetch(count: number, isGlobal: boolean): Effect.Effect<void, RequestError> {
    return Effect.flatMap(
      validate(() => {
        const [type] = this.restricted.values()
        if (checkPrefetch(count) > 0 && isGlobal && type) refuse("global", `is not supported by a ${type} queue`)
      }),
      () =>
        this.channel.call("basic.qos", "repeatable", (life) =>
          this.qosLock.around(
            Effect.suspend(() => {
              if (isGlobal)
                return life.call("basic.qos", { prefetchCount: count, global: true }, () => (this.global = count))
              return Effect.map(this.setQos(life, count), () => (this.perConsumer = count))
            })
          )
        )
    ).pipe(Effect.asVoid)
  }

  consume(queue: Named, options: ConsumeOptions): Effect.Effect<Subscription, RequestError, Scope.Scope> {
    const { consumerStops } = this.channel.session
    return Effect.gen(this, function* () {
      const { consumerTag, feed, position, type } = yield* validate(() => this.feedOf(queue, options))
      const stop = feed.stop
      const committed = (life: ChannelLife) => position?.committed(life)
      const cancel = Effect.map(stop, () => {
        consumerStops.delete(stop)
        this.restricted.delete(feed)
        this.transactions.onCommit.delete(committed)
      })
      yield* Effect.acquireRelease(
        Effect.sync(() => {
          consumerStops.add(stop)
          if (position !== undefined) this.transactions.onCommit.add(committed)
          if (type === "quorum" || type === "stream") this.restricted.set(feed, type)
        }),
        () => cancel
      )
      yield* Effect.onError(feed.start, () => cancel)
      const deliveries =
        position === undefined
          ? feed.stream
          : Stream.map(feed.stream, (delivery) => {
              position.add(delivery, feed.subscription.life)
              return delivery
            })
      return { consumerTag, deliveries, cancel }
    })
  }

  get(queue: Named, options: GetOptions): GetResult {
    return Effect.flatMap(
      validate(() => queueRef(this.channel.session, queue)),
      (ref) => getOne(this.channel, ref, options, this.originOf)
    )
  }

  get recover(): Effect.Effect<void, RequestError> {
    const request = this.channel.call("basic.recover", "repeatable", (life) =>
      Effect.suspend(() => {
        const { inbound } = life
        inbound.sendAcks()
        inbound.forget()
        inbound.isRecovering = true
        return Effect.onError(
          life.call("basic.recover", { requeue: true }, () => void (inbound.isRecovering = false)),
          // The deliveries are forgotten here, so the broker must take them back one way or another.
          () => Effect.sync(() => life.abandon())
        )
      })
    )
    const checked = Effect.suspend(() =>
      [...this.restricted.values()].includes("stream") ? unsupported("recover", "stream") : request
    )
    return this.transactions.outside("recover", this.qosLock.around(checked))
  }

  private feedOf(queue: Named, options: ConsumeOptions) {
    const terms = termsOf({ ...options, onCancel: options.onCancel ?? "fail" })
    const ref = queueRef(this.channel.session, queue)
    const { noAck = false } = options
    const { perConsumer } = this
    const isStream = queueType(ref) === "stream" || terms.arguments["x-stream-offset"] !== undefined
    const type = isStream ? "stream" : queueType(ref)
    // The broker would close the connection.
    if (isStream && noAck) refuse("noAck", "is not supported by a stream")
    if ((isStream || type === "quorum") && this.global > 0) {
      refuse("queue", `is a ${type} queue, which does not support a global prefetch`)
    }
    const position =
      isStream && hasMovingStart(terms.arguments) ? new StreamPosition(() => this.transactions.isInUse) : undefined
    const feed = new Feed(this.channel, {
      ...terms,
      ...(position && { position: () => position.restart() }),
      queue: ref,
      isStream,
      noAck,
      prefetch: noAck ? 0 : perConsumer,
      sharesChannel: true,
      // What a reader that stops early has not seen can then go back.
      chunkSize: 1,
      withPrefetch: (life, consume) =>
        Effect.zipRight(
          position?.prepare(life, ref.name, terms.arguments) ?? Effect.void,
          this.qosLock.around(Effect.zipRight(this.setQos(life, perConsumer), consume))
        ),
      originOf: this.originOf
    })
    return { consumerTag: terms.consumerTag, feed, position, type }
  }

  /** Setting the prefetch of consumers lifts the global one. */
  private setQos(life: ChannelLife, prefetchCount: number): Effect.Effect<void, CallError> {
    return Effect.flatMap(life.call("basic.qos", { prefetchCount }), () =>
      this.global === 0 ? Effect.void : life.call("basic.qos", { prefetchCount: this.global, global: true })
    )
  }

  private readonly originOf = (life: ChannelLife): Origin => ({
    inbound: life.inbound,
    commit: (settle) => this.transactions.commitSettlement(life, settle)
  })
}
