/**
 * What outlives the sockets of a stream connection. The main socket declares streams and asks where they are, and the
 * supervisor replaces it. Publishers and consumers have other sockets, which go on without it, and which they replace
 * by themselves. An outage lasts from the loss of any socket until all of them are back.
 */
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { ConnectError, ConnectionClosed, StreamRequestError } from "../../../AmqpError.js"
import type { Background } from "../../effect/time.js"
import { networkLost } from "../../errors/closed.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import { connect, type Opened } from "../../reconnect/connector.js"
import type { Event } from "../../reconnect/events.js"
import { RecoveringConnection } from "../../reconnect/recoveringConnection.js"
import type { Endpoint } from "../../transport/pipe.js"
import { hasReason, supports } from "../raw/failures.js"
import { openRawConnection } from "../raw/handshake.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { Request } from "../wire/commands.js"
import type { Attachment } from "./attachment.js"
import { NodeSockets } from "./nodeSockets.js"
import type { Settings } from "./options.js"
import { nameOfNode, Routes } from "./routes.js"

/** Sockets that are lost together are noticed one after the other, within this time. They make one event. */
const GATHER_MILLIS = 50

export class ManagedConnection extends RecoveringConnection<StreamRequestError> {
  readonly routes: Routes
  readonly sockets: NodeSockets = new NodeSockets(this)
  readonly attachments: Set<Attachment> = new Set()
  /** The request that declares each stream or super stream of this connection again. */
  readonly record: Map<string, Request<void>> = new Map()
  /** The latest main socket, dead or alive. It is set before the application gets the connection. */
  main!: RawConnection
  /** Whether a publish has been confirmed or a chunk delivered since the main socket was opened. */
  hasDoneWork = false

  private isReplayed = false
  private unreported:
    | {
        readonly cause: ConnectionClosed
        readonly since: number
        readonly streams: Set<string>
        readonly timer: NodeJS.Timeout
      }
    | undefined
  /** The streams that the current outage has been reported for. */
  private readonly reported = new Set<string>()

  constructor(
    override readonly settings: Settings,
    background: Background
  ) {
    super(settings, background)
    this.routes = new Routes(settings, background)
  }

  get endpoint(): Endpoint {
    return this.main.target.endpoint
  }

  get lost(): ConnectionClosed | undefined {
    return this.unreported?.cause ?? this.main.closed
  }

  get isUp(): boolean {
    return this.isReplayed && this.ended === undefined && this.main.closed === undefined
  }

  /** Waits out an outage, with no deadline. */
  get awaitMain(): Effect.Effect<RawConnection, ConnectionClosed> {
    return Effect.flatMap(
      this.changes.until(() => this.ended !== undefined || this.isUp),
      () => (this.ended === undefined ? Effect.succeed(this.main) : Effect.fail(this.ended))
    )
  }

  /** Opens a socket to the first of the targets that answers. */
  connect(
    candidates: Settings["candidates"],
    fallBack = false
  ): Effect.Effect<Opened<RawConnection>, ConnectError, Scope.Scope> {
    const { manualSecrets, routes, settings } = this
    return Effect.tap(
      connect({
        ...settings,
        candidates,
        manualSecrets,
        order: (listed) => (fallBack ? [...listed, ...routes.beyond(listed)] : listed),
        open: openRawConnection,
        renew: (raw, secret) => this.renew(raw, secret)
      }),
      ({ raw }) => Effect.sync(() => routes.reached(raw))
    )
  }

  /** Runs on the main socket, again and again for as long as the failure can pass, up to the request timeout. */
  request<A>(
    operation: string,
    send: (main: RawConnection) => Effect.Effect<A, StreamRequestError>
  ): Effect.Effect<A, StreamRequestError> {
    return Effect.suspend(() => {
      let latest: StreamRequestError | undefined
      const attempt = (failures: number): Effect.Effect<A, StreamRequestError> =>
        Effect.flatMap(Effect.zipRight(pauseAfter(failures), this.awaitMain), (main) =>
          Effect.catchAll(send(main), (error) =>
            canPass((latest = error)) ? attempt(failures + 1) : Effect.fail(error)
          )
        )
      return this.withDeadline(operation, attempt(0), () => latest?.message)
    })
  }

  connected(main: RawConnection): void {
    this.main = main
    this.isReplayed = this.hasDoneWork = false
    main.onEnd = (closed) => this.socketLost(main, closed)
    this.reportConnected()
    if (main.closed !== undefined) this.socketLost(main, main.closed)
  }

  replayed(): void {
    this.isReplayed = true
    this.review()
  }

  /** Call before the socket's slots learn of it. */
  socketLost(raw: RawConnection, cause: ConnectionClosed): void {
    const used = [...raw.slots.values()].filter(({ lost }) => lost === undefined).map(({ stream }) => stream)
    if (
      cause.closedBy === "application" ||
      this.isClosing ||
      this.ended !== undefined ||
      (raw !== this.main && used.length === 0)
    )
      return
    const { streams } = (this.unreported ??= {
      cause,
      since: this.background.now(),
      streams: new Set(),
      timer: setTimeout(() => this.report(), GATHER_MILLIS)
    })
    for (const stream of used) streams.add(stream)
    if (raw === this.main) this.reported.clear()
    // Each socket would otherwise take its own time to find that the node is silent.
    const isOnSameNode = (other: RawConnection) => nameOfNode(other.negotiated.node) === nameOfNode(raw.negotiated.node)
    const alsoLost = [this.main, ...this.sockets.all].filter(
      (other) => this.settings.schedule === undefined || (cause.closedBy === "heartbeat" && isOnSameNode(other))
    )
    for (const other of alsoLost) other.end(cause)
  }

  /** Call when an attachment is back, or has given up. */
  review(): void {
    const isWhole = this.isUp && !this.isClosing && [...this.attachments].every(({ isAway }) => !isAway)
    if (isWhole) this.report()
    if (isWhole && this.outage !== undefined) {
      this.reported.clear()
      this.recovered()
    }
    this.changes.notify()
  }

  /** A loss is reported before whatever follows from it. */
  override emit(event: Event<StreamRequestError>): void {
    this.report()
    super.emit(event)
  }

  override finish(): void {
    this.sockets.end(this.ended!)
    super.finish()
  }

  protected override get canSend(): boolean {
    return this.isUp || this.sockets.all.length > 0
  }

  protected get closeSockets(): Effect.Effect<void> {
    return Effect.forEach([...this.sockets.all, this.main], (raw) => raw.close, {
      concurrency: "unbounded",
      discard: true
    })
  }

  private report(): void {
    if (this.unreported === undefined) return
    const { cause, since, streams, timer } = this.unreported
    this.unreported = undefined
    clearTimeout(timer)
    if (this.main.closed !== undefined) {
      const atWork = new Set([...this.attachments].filter(({ isAway }) => !isAway).map(({ stream }) => stream))
      for (const name of this.record.keys())
        if (![...atWork].some((stream) => isPartOf(stream, name))) streams.add(name)
    }
    // A socket of the same outage that was noticed late is no news, unless it affects other streams.
    if (this.outage !== undefined && this.reported.size > 0 && [...streams].every((each) => this.reported.has(each)))
      return
    for (const stream of streams) this.reported.add(stream)
    this.reportLoss({ _tag: "Disconnected", cause, queues: [], streams: [...streams] }, since)
  }

  /** An old broker takes a new secret only at a login, so its socket is replaced. */
  private renew(raw: RawConnection, secret: Redacted.Redacted<string>): Effect.Effect<void> {
    if (!supports(raw.version, "updating a secret")) {
      return Effect.sync(() =>
        raw.end(networkLost(new Error(`RabbitMQ ${raw.version} takes a renewed secret only on a new socket`)))
      )
    }
    return Effect.catchAll(raw.updateSecret(secret), (error) =>
      // A lost socket is reported anyway, and the next one logs in with the new secret.
      error._tag === "ConnectionClosed"
        ? Effect.void
        : Effect.logWarning(`Could not hand the renewed secret to the broker. ${error.message}`)
    )
  }
}

const isPartOf = (stream: string, name: string): boolean => stream === name || stream.startsWith(`${name}-`)

/** Whether the same request may succeed later with nobody's help. */
export const canPass = (error: StreamRequestError): boolean =>
  error._tag === "ConnectionClosed" || error._tag === "RequestTimeout" || hasReason(error, "Unavailable")
