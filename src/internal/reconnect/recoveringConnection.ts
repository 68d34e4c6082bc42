/** What outlives a socket in every protocol: the state and the events, the deadlines, and the order of a shutdown. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import { type ConnectError, type ConnectionClosed, type ConsumeError, RequestTimeout } from "../../AmqpError.js"
import { ManualSecrets } from "../credentials/manualSecrets.js"
import { type Background, withTimeout } from "../effect/time.js"
import { Signal } from "../effect/waiting.js"
import { closedByApplication } from "../errors/closed.js"
import { describeEndpoint, type Endpoint } from "../transport/pipe.js"
import { type Event, EventHub, type State } from "./events.js"
import { ConsumerRegistry } from "./health.js"
import { awaitedBy, ShutdownRegistry } from "./shutdown.js"
import { type ReconnectPolicy, type Supervisable, supervise, type SupervisorPlan } from "./supervisor.js"

type Disconnected = Extract<Event<never>, { _tag: "Disconnected" }>

/** `Failure` is why an entity of the protocol can fail to recover. */
export abstract class RecoveringConnection<Failure extends Error = ConsumeError> {
  /** Notified after each change to the connection's state. */
  readonly changes: Signal = new Signal()
  readonly shutdowns: ShutdownRegistry
  readonly consumers: ConsumerRegistry = new ConsumerRegistry()
  readonly manualSecrets: ManualSecrets = new ManualSecrets()
  /** Set when no raw connection will ever come again. */
  ended: ConnectionClosed | undefined = undefined
  isClosing = false
  attempt = 0

  protected outage: { readonly event: Disconnected; readonly since: number } | undefined = undefined
  private readonly hub: EventHub<Failure>
  private hasConnected = false
  private isFinished = false
  private supervisor: Fiber.Fiber<unknown, unknown> | undefined = undefined
  private shutdown: Fiber.Fiber<void> | undefined = undefined

  constructor(
    readonly settings: ReconnectPolicy & { readonly requestTimeoutMillis: number },
    readonly background: Background
  ) {
    this.shutdowns = new ShutdownRegistry(background)
    this.hub = new EventHub((log) => background.fork(log))
  }

  /** That of the latest main socket. */
  abstract get endpoint(): Endpoint
  /** Set from the loss of a socket until it has been replaced, or reported. */
  abstract get lost(): ConnectionClosed | undefined
  /** Whether the main socket is open, and its topology is in place. */
  abstract get isUp(): boolean
  /** Closes the sockets in good order. */
  protected abstract get closeSockets(): Effect.Effect<void>

  /** Why the broker is holding publishes back, if the protocol tells. */
  get blockedReason(): string | undefined {
    return undefined
  }

  get state(): State {
    if (this.ended !== undefined || this.isClosing)
      return { _tag: "Closed", cause: this.ended ?? closedByApplication() }
    const cause = this.lost ?? this.outage?.event.cause
    if (cause !== undefined) {
      return this.settings.schedule ? { _tag: "Recovering", cause, attempt: this.attempt } : { _tag: "Closed", cause }
    }
    const endpoint = describeEndpoint(this.endpoint)
    const reason = this.blockedReason
    return reason === undefined ? { _tag: "Connected", endpoint } : { _tag: "Blocked", endpoint, reason }
  }

  get events(): Stream.Stream<Event<Failure>> {
    return this.hub.stream(() => {
      if (this.isFinished) return [{ _tag: "Closed", cause: this.ended! }]
      if (this.outage !== undefined) return [this.outage.event]
      const connected: Event<Failure> = { _tag: "Connected", endpoint: describeEndpoint(this.endpoint) }
      const reason = this.blockedReason
      return reason === undefined ? [connected] : [connected, { _tag: "Blocked", reason }]
    })
  }

  /** Waits for the end of the connection, which is a failure unless the application closed it. */
  get untilEnded(): Effect.Effect<void, ConnectionClosed> {
    return Effect.flatMap(
      this.changes.until(() => this.ended !== undefined),
      () => (this.ended!.closedBy === "application" ? Effect.void : Effect.fail(this.ended!))
    )
  }

  /** What is keeping the broker from answering, for the message of a timeout. */
  get stallReason(): string | undefined {
    if (!this.isUp) return "The connection was down"
    const reason = this.blockedReason
    return reason === undefined ? undefined : `The broker has blocked the connection: ${reason}`
  }

  emit(event: Event<Failure>): void {
    if (!this.isFinished) this.hub.emit(event)
  }

  /** `obstacle` tells what has held it up, if the connection itself has not. */
  withDeadline<A, E>(
    operation: string,
    request: Effect.Effect<A, E>,
    obstacle?: () => string | undefined
  ): Effect.Effect<A, E | RequestTimeout> {
    const timeoutMillis = this.settings.requestTimeoutMillis
    return withTimeout(
      request,
      timeoutMillis,
      () => new RequestTimeout({ operation, timeoutMillis, detail: this.stallReason ?? obstacle?.() })
    )
  }

  /** Connects, keeps connected, and closes with the scope. */
  open<Raw extends Supervisable>(
    plan: Pick<SupervisorPlan<Raw>, "connect" | "connected" | "hasDoneWork" | "restore"> & {
      disconnected(cause: ConnectionClosed): void
    }
  ): Effect.Effect<void, ConnectError, Scope.Scope> {
    const whole: SupervisorPlan<Raw> = {
      ...plan,
      policy: this.settings,
      background: this.background,
      isClosing: () => this.isClosing,
      disconnected: (cause, attempt) => {
        this.attempt = attempt
        plan.disconnected(cause)
      },
      reconnecting: (attempt, cause) => this.emit({ _tag: "Reconnecting", attempt: (this.attempt = attempt), cause }),
      ended: (cause) => {
        this.end(cause ?? (this.hasConnected ? this.lost : undefined) ?? closedByApplication())
        if (!this.isClosing) this.finish()
      }
    }
    return Effect.uninterruptibleMask((restore) =>
      Effect.gen(this, function* () {
        const ready = yield* Deferred.make<void, ConnectError>()
        this.supervisor = this.background.fork(supervise(whole, ready))
        // `Effect.addFinalizer` would hide the fiber refs that tell whether a handler is closing the scope.
        yield* Scope.addFinalizer(yield* Effect.scope, Effect.uninterruptible(this.close))
        // The scope may stay open after a failure or an interruption, and must not keep a connection that nobody can use.
        yield* Effect.onError(restore(Deferred.await(ready)), () => this.close)
      })
    )
  }

  recovered(): void {
    const downtimeMillis = Math.round(this.background.now() - this.outage!.since)
    this.outage = undefined
    this.emit({ _tag: "Recovered", downtimeMillis })
  }

  /** Fails every waiting and later operation. Only the first cause counts. */
  end(cause: ConnectionClosed): void {
    this.ended ??= cause
    this.changes.notify()
  }

  finish(): void {
    if (this.hasConnected) this.emit({ _tag: "Closed", cause: this.ended! })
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

  protected reportConnected(): void {
    this.hasConnected = true
    this.emit({ _tag: "Connected", endpoint: describeEndpoint(this.endpoint) })
  }

  protected reportLoss(event: Disconnected, since: number = this.background.now()): void {
    this.outage = { event, since: this.outage?.since ?? since }
    this.emit(event)
  }

  private get shutDown(): Effect.Effect<void> {
    const stopSupervisor = Effect.suspend(() => {
      this.end(closedByApplication())
      return this.supervisor === undefined ? Effect.void : Fiber.interrupt(this.supervisor)
    })
    return Effect.gen(this, function* () {
      // During an outage no ack or confirm can get through, so every wait for the broker fails at once.
      if (!this.canSend) yield* stopSupervisor
      yield* this.shutdowns.run("consumers")
      yield* this.shutdowns.run("publishers")
      const { canSend } = this
      this.end(closedByApplication())
      if (canSend) yield* this.closeSockets
      yield* stopSupervisor
      this.finish()
    })
  }

  /** Whether any socket can still carry what a shutdown has to send. */
  protected get canSend(): boolean {
    return this.isUp
  }
}
