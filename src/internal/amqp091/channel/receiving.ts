/** The receiving half of a low-level channel: its prefetch, its consumers, `get` and `recover`. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { RequestError } from "../../../AmqpError.js"
import { Lock } from "../../effect/lock.js"
import { checkInteger, refuse, validate } from "../../errors/validate.js"
import { MAX_PREFETCH } from "../../handlers/options.js"
import type { HealthEntry } from "../../reconnect/health.js"
import type { Registration } from "../../reconnect/shutdown.js"
import type { Named } from "../../topology/named.js"
import type { Origin } from "../consuming/delivery.js"
import { getOne, type GetOptions, type GetResult } from "../consuming/get.js"
import { subscriptionSettingsOf } from "../consuming/options.js"
import { PullConsumer } from "../consuming/pullConsumer.js"
import type { ManagedChannel } from "../managed/managedChannel.js"
import type { RawChannel } from "../raw/rawChannel.js"
import type { CallError } from "../raw/requests.js"
import { queueType } from "../state/topologyRecord.js"
import { queueRef } from "../topology/queueRef.js"
import { unsupported } from "../topology/topologyChannel.js"
import type { ConsumeOptions, Subscription } from "./api.js"
import { hasMovingStart, StreamPosition } from "./streamPosition.js"
import type { Transactions } from "./transactions.js"

export const checkPrefetch = (count: number): number => checkInteger("prefetch", count, 0, MAX_PREFETCH)

export class Receiving {
  private global = 0
  /**
   * The consumers of quorum queues and streams. Some channel methods would make the broker close the connection while
   * one exists.
   */
  private readonly restricted = new Map<PullConsumer, "quorum" | "stream">()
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
        this.channel.call("basic.qos", "repeatable", (rawChannel) =>
          this.qosLock.around(
            Effect.suspend(() => {
              if (isGlobal)
                return rawChannel.call("basic.qos", { prefetchCount: count, global: true }, () => (this.global = count))
              return Effect.map(this.setQos(rawChannel, count), () => (this.perConsumer = count))
            })
          )
        )
    ).pipe(Effect.asVoid)
  }

  consume(queue: Named, options: ConsumeOptions): Effect.Effect<Subscription, RequestError, Scope.Scope> {
    const { consumers, shutdowns } = this.channel.connection
    return Effect.gen(this, function* () {
      const { consumerTag, pullConsumer, position, type } = yield* validate(() => this.pullConsumerOf(queue, options))
      let registration: Registration | undefined
      let entry: HealthEntry | undefined
      const committed = (rawChannel: RawChannel) => position?.committed(rawChannel)
      const cancel = Effect.map(pullConsumer.stop, () => {
        registration?.remove()
        entry?.remove()
        this.restricted.delete(pullConsumer)
        this.transactions.onCommit.delete(committed)
      })
      const added = yield* Effect.acquireRelease(
        Effect.sync(() => {
          registration = shutdowns.register("consumers", pullConsumer.stop)
          if (position !== undefined) this.transactions.onCommit.add(committed)
          if (type === "quorum" || type === "stream") this.restricted.set(pullConsumer, type)
          return (entry = consumers.add(pullConsumer.subscription.health))
        }),
        () => cancel
      )
      yield* Effect.onError(pullConsumer.start(added), () => cancel)
      const deliveries =
        position === undefined
          ? pullConsumer.stream
          : Stream.map(pullConsumer.stream, (delivery) => {
              position.add(delivery, pullConsumer.subscription.rawChannel)
              return delivery
            })
      return { consumerTag, deliveries, cancel }
    })
  }

  get(queue: Named, options: GetOptions): GetResult {
    return Effect.flatMap(
      validate(() => queueRef(this.channel.connection, queue)),
      (ref) => getOne(this.channel, ref, options, this.originOf)
    )
  }

  get recover(): Effect.Effect<void, RequestError> {
    const request = this.channel.call("basic.recover", "repeatable", (rawChannel) =>
      Effect.suspend(() => {
        const { deliveries } = rawChannel
        deliveries.sendAcks()
        deliveries.forget()
        deliveries.isRecovering = true
        return Effect.onError(
          rawChannel.call("basic.recover", { requeue: true }, () => void (deliveries.isRecovering = false)),
          // The deliveries are forgotten here, so the broker must take them back one way or another.
          () => Effect.sync(() => rawChannel.abandon())
        )
      })
    )
    const checked = Effect.suspend(() =>
      [...this.restricted.values()].includes("stream") ? unsupported("recover", "stream") : request
    )
    return this.transactions.outside("recover", this.qosLock.around(checked))
  }

  private pullConsumerOf(queue: Named, options: ConsumeOptions) {
    const subscriptionSettings = subscriptionSettingsOf({ ...options, onCancel: options.onCancel ?? "fail" })
    const ref = queueRef(this.channel.connection, queue)
    const { noAck = false } = options
    const { perConsumer } = this
    const isStream = queueType(ref) === "stream" || subscriptionSettings.arguments["x-stream-offset"] !== undefined
    const type = isStream ? "stream" : queueType(ref)
    // The broker closes the connection if a stream is consumed with no-ack.
    if (isStream && noAck) refuse("noAck", "is not supported by a stream")
    if ((isStream || type === "quorum") && this.global > 0) {
      refuse("queue", `is a ${type} queue, which does not support a global prefetch`)
    }
    const position =
      isStream && hasMovingStart(subscriptionSettings.arguments)
        ? new StreamPosition(() => this.transactions.isInUse)
        : undefined
    const pullConsumer = new PullConsumer(this.channel, {
      ...subscriptionSettings,
      ...(position && { position: () => position.restart() }),
      queue: ref,
      isStream,
      noAck,
      prefetch: noAck ? 0 : perConsumer,
      sharesChannel: true,
      // One at a time, so that a reader that stops early leaves the rest to be requeued.
      chunkSize: 1,
      withPrefetch: (rawChannel, consume) =>
        Effect.zipRight(
          position?.prepare(rawChannel, ref.name, subscriptionSettings.arguments) ?? Effect.void,
          this.qosLock.around(Effect.zipRight(this.setQos(rawChannel, perConsumer), consume))
        ),
      originOf: this.originOf
    })
    return { consumerTag: subscriptionSettings.consumerTag, pullConsumer, position, type }
  }

  /** Setting the prefetch of consumers lifts the global one. */
  private setQos(rawChannel: RawChannel, prefetchCount: number): Effect.Effect<void, CallError> {
    return Effect.flatMap(rawChannel.call("basic.qos", { prefetchCount }), () =>
      this.global === 0 ? Effect.void : rawChannel.call("basic.qos", { prefetchCount: this.global, global: true })
    )
  }

  private readonly originOf = (rawChannel: RawChannel): Origin => ({
    deliveries: rawChannel.deliveries,
    commit: (settle) => this.transactions.commitSettlement(rawChannel, settle)
  })
}
