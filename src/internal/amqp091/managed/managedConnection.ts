/**
 * What outlives a raw connection: the recorded topology, the state, and whoever is using the connection.
 * The supervisor puts raw connections in and takes them out. Everyone else asks for the live one when they need it.
 */
import * as Effect from "effect/Effect"
import type { ConnectionClosed } from "../../../AmqpError.js"
import { Lock } from "../../effect/lock.js"
import type { Background } from "../../effect/time.js"
import { RecoveringConnection } from "../../reconnect/recoveringConnection.js"
import * as metrics from "../../telemetry/metrics.js"
import { describeEndpoint, type Endpoint } from "../../transport/pipe.js"
import type { RawConnection } from "../raw/rawConnection.js"
import { type QueueRef, queueType, TopologyRecord } from "../state/topologyRecord.js"
import { ExtraSockets } from "./extraSockets.js"
import type { Settings } from "./settings.js"
import { Suspects } from "./suspects.js"

/** A consumer, as far as recovery is concerned. */
export interface Subscriber {
  readonly queue: QueueRef
  readonly isStream: boolean
  /** Whether a recovery on this raw connection need not wait for it any longer. */
  isRecoveredOn(rawConnection: RawConnection): boolean
}

export class ManagedConnection extends RecoveringConnection {
  readonly record: TopologyRecord = new TopologyRecord()
  readonly suspects: Suspects = new Suspects()
  readonly sockets: ExtraSockets = new ExtraSockets(this)
  readonly subscribers: Set<Subscriber> = new Set()
  /**
   * Held while a queue is deleted or is declared again, so that a replay cannot bring back a queue that is being
   * deleted.
   */
  readonly queueLock: Lock = new Lock()
  /** The latest raw connection that finished its handshake, dead or alive. It is set before the application gets the connection. */
  latest!: RawConnection

  private readonly holds = new Set<{ readonly queue: QueueRef }>()
  private isReplayed = false
  private reportedBlock: string | undefined = undefined

  constructor(
    override readonly settings: Settings,
    background: Background
  ) {
    super(settings, background)
  }

  get endpoint(): Endpoint {
    return this.latest.settings.endpoint
  }

  get lost(): ConnectionClosed | undefined {
    return this.latest.closed
  }

  get isUp(): boolean {
    return this.rawConnection !== undefined
  }

  /** The main raw connection, if it is open and its topology is in place. */
  get rawConnection(): RawConnection | undefined {
    return this.isReplayed && this.ended === undefined && this.latest.closed === undefined ? this.latest : undefined
  }

  get isShortOfChannels(): boolean {
    return this.suspects.isShortOfChannels(this.background.now())
  }

  /** Why the broker is holding publishes back, on either socket. */
  override get blockedReason(): string | undefined {
    return this.latest.blockedReason ?? this.sockets.blockedReason
  }

  /** Waits out an outage, with no deadline. */
  get awaitRawConnection(): Effect.Effect<RawConnection, ConnectionClosed> {
    return Effect.flatMap(
      this.changes.until(() => (this.ended ?? this.rawConnection) !== undefined),
      () => (this.ended === undefined ? Effect.succeed(this.latest) : Effect.fail(this.ended))
    )
  }

  /** The broker deletes an auto-delete queue with its last consumer, so the record does too. */
  unsubscribe(subscriber: Subscriber, hasConsumed = true): void {
    if (this.subscribers.delete(subscriber) && hasConsumed) this.noteLeft(subscriber.queue)
  }

  /** Keeps a queue in the record between two consumers, until the result is called. */
  holdQueue(queue: QueueRef): () => void {
    const hold = { queue }
    this.holds.add(hold)
    return () => void (this.holds.delete(hold) && this.noteLeft(queue))
  }

  /** Forgets the queues that have expired, as far as this connection knows, so that no recovery brings them back. */
  forgetExpiredQueues(): void {
    this.record.forgetExpired(this.background.now(), this.queuesInUse)
  }

  connected(rawConnection: RawConnection): void {
    this.latest = rawConnection
    this.isReplayed = false
    this.reportConnected()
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
      if (!queues.has(queue.name) && !streams.has(queue.name)) (isStream ? streams : queues).add(queue.name)
    }
    this.setReportedBlock(undefined)
    this.reportLoss({ _tag: "Disconnected", cause, queues: [...queues], streams: [...streams] })
  }

  override finish(): void {
    this.setReportedBlock(undefined)
    super.finish()
  }

  protected get closeSockets(): Effect.Effect<void> {
    return Effect.zipRight(this.sockets.close, this.latest.close)
  }

  private get queuesInUse(): ReadonlySet<string> {
    return new Set([...this.subscribers, ...this.holds].map(({ queue }) => queue.name))
  }

  private noteLeft({ name }: QueueRef): void {
    if (!this.queuesInUse.has(name)) this.record.lastConsumerLeft(name)
  }

  private setReportedBlock(reason: string | undefined): void {
    const change = Number(reason !== undefined) - Number(this.reportedBlock !== undefined)
    if (change !== 0) metrics.adjust(this.background, metrics.blocked, change)
    this.reportedBlock = reason
  }
}
