/**
 * What outlives a raw connection: the recorded topology, the state, and whoever is using the connection.
 * The supervisor puts raw connections in and takes them out. Everyone else asks for the live one when they need it.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Stream from "effect/Stream"
import { type ConnectionClosed, RequestTimeout } from "../../../AmqpError.js"
import { ManualSecrets } from "../../credentials/manualSecrets.js"
import { Lock } from "../../effect/lock.js"
import { type Background, withTimeout } from "../../effect/time.js"
import { Signal } from "../../effect/waiting.js"
import { closedByApplication } from "../../errors/closed.js"
import { type Event, EventHub, type State } from "../../reconnect/events.js"
import { ConsumerRegistry } from "../../reconnect/health.js"
import { awaitedBy, ShutdownRegistry } from "../../reconnect/shutdown.js"
import * as metrics from "../../telemetry/metrics.js"
import { describeEndpoint } from "../../transport/pipe.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { type QueueRef, queueType, TopologyRecord } from "../state/topologyRecord.js"
import { ExtraSockets } from "./extraSockets.js"
import type { Settings } from "./settings.js"
import { Suspects } from "./suspects.js"

/** A consumer, as far as recovery is concerned. */
export interface Subscriber {
  readonly queue: QueueRef
  /** Unset for what only stands in for a consumer. */
  readonly isStream: boolean | undefined
  /** Whether a recovery on this raw connection need not wait for it any longer. */
  isRecoveredOn(rawConnection: RawConnection): boolean
}

export class ManagedConnection {
  readonly record: TopologyRecord = new TopologyRecord()
  readonly suspects: Suspects = new Suspects()
  readonly sockets: ExtraSockets = new ExtraSockets(this)
  /** Notified after each change to the fields below. */
  readonly changes: Signal = new Signal()
  readonly subscribers: Set<Subscriber> = new Set()
  readonly consumers: ConsumerRegistry = new ConsumerRegistry()
  readonly shutdowns: ShutdownRegistry
  /**
   * Held while a queue is deleted or is declared again, so that a replay cannot bring back a queue that is being
   * deleted.
   */
  readonly queueLock: Lock = new Lock()
  /** Set when no raw connection will ever come again. */
  ended: ConnectionClosed | undefined = undefined
  isClosing = false
  /** The latest raw connection that finished its handshake, dead or alive. It is set before the application gets the connection. */
  latest!: RawConnection
  attempt = 0
  supervisor: Fiber.Fiber<unknown, unknown> | undefined = undefined
  readonly manualSecrets: ManualSecrets = new ManualSecrets()

  private readonly hub: EventHub
  private isReplayed = false
  private reportedBlock: string | undefined = undefined
  private isFinished = false
  private outage: { readonly event: Extract<Event, { _tag: "Disconnected" }>; readonly since: number } | undefined
  private shutdown: Fiber.Fiber<void> | undefined = undefined

  constructor(
    readonly settings: Settings,
    readonly background: Background
  ) {
    this.shutdowns = new ShutdownRegistry(background)
    this.hub = new EventHub((log) => background.fork(log))
  }

  /** The main raw connection, if it is open and its topology is in place. */
  get rawConnection(): RawConnection | undefined {
    return this.isReplayed && this.ended === undefined && this.latest.closed === undefined ? this.latest : undefined
  }

  get isShortOfChannels(): boolean {
    return this.suspects.isShortOfChannels(this.background.now())
  }

  /** Why the broker is holding publishes back, on either socket. */
  get blockedReason(): string | undefined {
    return this.latest.blockedReason ?? this.sockets.blockedReason
  }

  /** Waits out an outage, with no deadline. */
  get awaitRawConnection(): Effect.Effect<RawConnection, ConnectionClosed> {
    return Effect.flatMap(
      this.changes.until(() => (this.ended ?? this.rawConnection) !== undefined),
      () => (this.ended === undefined ? Effect.succeed(this.latest) : Effect.fail(this.ended))
    )
  }

  get state(): State {
    if (this.ended !== undefined || this.isClosing)
      return { _tag: "Closed", cause: this.ended ?? closedByApplication() }
    const cause = this.latest.closed ?? this.outage?.event.cause
    if (cause !== undefined) {
      return this.settings.schedule ? { _tag: "Recovering", cause, attempt: this.attempt } : { _tag: "Closed", cause }
    }
    const endpoint = describeEndpoint(this.latest.settings.endpoint)
    const reason = this.blockedReason
    return reason === undefined ? { _tag: "Connected", endpoint } : { _tag: "Blocked", endpoint, reason }
  }

  get events(): Stream.Stream<Event> {
    return this.hub.stream(() => {
      if (this.isFinished) return [{ _tag: "Closed", cause: this.ended! }]
      if (this.outage !== undefined) return [this.outage.event]
      const connected: Event = { _tag: "Connected", endpoint: describeEndpoint(this.latest.settings.endpoint) }
      const reason = this.blockedReason
      return reason === undefined ? [connected] : [connected, { _tag: "Blocked", reason }]
    })
  }

  /** What is keeping the broker from answering, for the message of a timeout. */
  get stallReason(): string | undefined {
    if (this.rawConnection === undefined) return "The connection was down"
    const reason = this.blockedReason
    return reason === undefined ? undefined : `The broker has blocked the connection: ${reason}`
  }

  /** The broker deletes an auto-delete queue with its last consumer, so the record does too. */
  unsubscribe(subscriber: Subscriber, hasConsumed = true): void {
    if (!this.subscribers.delete(subscriber) || !hasConsumed) return
    const { name } = subscriber.queue
    if (![...this.subscribers].some((other) => other.queue.name === name)) this.record.lastConsumerLeft(name)
  }

  /** Forgets the queues that have expired, as far as this connection knows, so that no recovery brings them back. */
  forgetExpiredQueues(): void {
    const consumed = new Set([...this.subscribers].map(({ queue }) => queue.name))
    this.record.forgetExpired(this.background.now(), consumed)
  }

  emit(event: Event): void {
    if (!this.isFinished) this.hub.emit(event)
  }

  withDeadline<A, E>(operation: string, request: Effect.Effect<A, E>): Effect.Effect<A, E | RequestTimeout> {
    const timeoutMillis = this.settings.requestTimeoutMillis
    return withTimeout(
      request,
      timeoutMillis,
      () => new RequestTimeout({ operation, timeoutMillis, detail: this.stallReason })
    )
  }

  connected(rawConnection: RawConnection): void {
    this.latest = rawConnection
    this.isReplayed = false
    this.emit({ _tag: "Connected", endpoint: describeEndpoint(rawConnection.settings.endpoint) })
    rawConnection.onBlockedChange = () => this.reviewBlocked()
    this.reviewBlocked()
  }

  reviewBlocked(): void {
    const reason = this.blockedReason
    if (reason === this.reportedBlock) return
    this.setReportedBlock(reason)
    this.emit(reason === undefined ? { _tag: "Unblocked" } : { _tag: "Blocked", reason })
    this.latest.changes.notify()
  }

  replayed(): void {
    this.isReplayed = true
    this.changes.notify()
  }

  recovered(): void {
    const downtimeMillis = Math.round(this.background.now() - this.outage!.since)
    this.outage = undefined
    this.emit({ _tag: "Recovered", downtimeMillis })
  }

  disconnected(cause: ConnectionClosed): void {
    this.suspects.note(cause, this.background.now())
    this.suspects.noteMain(
      cause,
      describeEndpoint(this.latest.settings.endpoint),
      [...this.subscribers].map(({ queue }) => queue.name)
    )
    const queues = new Set<string>()
    const streams = new Set<string>()
    for (const queue of this.record.queues.values()) (queueType(queue) === "stream" ? streams : queues).add(queue.name)
    for (const { isStream, queue } of this.subscribers) {
      if (isStream === undefined) continue
      if (!queues.has(queue.name) && !streams.has(queue.name)) (isStream ? streams : queues).add(queue.name)
    }
    const event = { _tag: "Disconnected", cause, queues: [...queues], streams: [...streams] } as const
    this.outage = { event, since: this.outage?.since ?? this.background.now() }
    this.setReportedBlock(undefined)
    this.emit(event)
  }

  /** Fails every waiting and later operation. Only the first cause counts. */
  end(cause: ConnectionClosed): void {
    this.ended ??= cause
    this.changes.notify()
  }

  finish(): void {
    this.setReportedBlock(undefined)
    if (this.latest !== undefined) this.emit({ _tag: "Closed", cause: this.ended! })
    this.isFinished = true
  }

  /** The shutdown runs once, in a fiber of its own, so no caller's interruption cuts it short. */
  get close(): Effect.Effect<void> {
    return Effect.flatMap(awaitedBy.get, (owners) => {
      if (!this.isClosing) {
        this.isClosing = true
        this.shutdown = this.background.fork(this.shutDown)
      }
      const isAwaited = owners.some((owner) => owner === this || this.shutdowns.has(owner))
      return isAwaited || this.shutdown === undefined ? Effect.void : Effect.asVoid(Fiber.await(this.shutdown))
    })
  }

  private get shutDown(): Effect.Effect<void> {
    const stopSupervisor = Effect.suspend(() => {
      this.end(closedByApplication())
      return this.supervisor === undefined ? Effect.void : Fiber.interrupt(this.supervisor)
    })
    return Effect.gen(this, function* () {
      // During an outage no ack or confirm can get through, so every wait for the broker fails at once.
      if (this.rawConnection === undefined) yield* stopSupervisor
      yield* this.shutdowns.run("consumers")
      yield* this.shutdowns.run("publishers")
      const rawConnection = this.rawConnection
      this.end(closedByApplication())
      if (rawConnection !== undefined) yield* Effect.zipRight(this.sockets.close, rawConnection.close)
      yield* stopSupervisor
      this.finish()
    })
  }

  private setReportedBlock(reason: string | undefined): void {
    const change = Number(reason !== undefined) - Number(this.reportedBlock !== undefined)
    if (change !== 0) metrics.adjust(this.background, metrics.blocked, change)
    this.reportedBlock = reason
  }
}
