/**
 * The sockets beside a connection's main one. Each goes to the same address with the same login, and ends with the main one.
 *
 * - The broker stops reading a socket that publishes during an alarm. So publishers get one of their own, and acks go on.
 * - Some requests make the broker close the whole connection. Where that is expected, they get a temporary one.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import type * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import { forkScope, interruptLater } from "#effect/fibers"
import type { ConnectError, ConnectionClosed } from "../../../AmqpError.js"
import { pauseAfter } from "../../reconnect/backoff.js"
import { Signal } from "../../effect/waiting.js"
import type { Dialled } from "../../reconnect/connector.js"
import { AddressChoice } from "../../transport/pipe.js"
import { blamesClient } from "../raw/closeErrors.js"
import { openRawConnection, type Target } from "../raw/handshake.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { ManagedConnection } from "./managedConnection.js"
import type { Candidate } from "./settings.js"

/** How the main socket was opened. */
export interface MainLogin {
  readonly target: Dialled<Candidate>
  readonly username: string
  readonly secret: Redacted.Redacted<string>
}

interface SharedSocket {
  users: number
  isReady: boolean
  socket: RawConnection | undefined
  readonly changes: Signal
}

/** A node at its limit of connections does not answer at all, and a publish must not time out over that. */
const CONNECT_MILLIS = 4000
/** The broker does not see a blocked socket close, which so counts towards a limit for as long as the alarm lasts. */
const AFTER_BLOCKED_MILLIS = 300_000

export class ExtraSockets {
  private login: MainLogin | undefined = undefined
  /** The latest secret that the main socket has handed to the broker. */
  private renewed: Redacted.Redacted<string> | undefined = undefined
  private readonly all = new Set<RawConnection>()
  /** The main socket itself, if the broker has refused a second. */
  private publishing: RawConnection | undefined = undefined
  private opening: Fiber.RuntimeFiber<void> | undefined = undefined
  private readonly shared = new WeakMap<RawConnection, SharedSocket>()
  private hasWarned = false
  /** The latest socket for publishers, unless the main one has been shared since. */
  private previous: RawConnection | undefined = undefined

  constructor(private readonly connection: ManagedConnection) {}

  get blockedReason(): string | undefined {
    return this.publishing?.closed === undefined ? this.publishing?.blockedReason : undefined
  }

  /** Call for each new main socket. */
  follow(main: RawConnection, login: MainLogin): void {
    this.login = login
    this.renewed = this.publishing = this.opening = undefined
    main.onSecretAccepted = (secret) => {
      this.renewed = secret
      for (const socket of this.all) this.renew(socket, secret)
    }
    main.onEnd = (closed) => {
      main.hasDoneWork ||= this.publishing?.hasDoneWork ?? false
      for (const socket of [...this.all]) socket.end(closed, false)
      interruptLater(this.opening)
    }
  }

  /** The socket for publishers, if it is ready. Otherwise it is opened, and the connection's `changes` tell when it is. */
  forPublishing(): RawConnection | undefined {
    const { background, rawConnection: main, settings } = this.connection
    if (main === undefined || settings.sharesSocket) return main
    if (this.publishing !== undefined && this.publishing.closed === undefined) return this.publishing
    this.opening ??= background.fork(Effect.zipRight(Effect.yieldNow(), this.servePublishing(main)))
    return undefined
  }

  /** A socket for the scope. If the broker refuses it, there is none. */
  temporary(main: RawConnection): Effect.Effect<RawConnection | undefined, never, Scope.Scope> {
    return this.open(main).pipe(
      Effect.tap((socket) => Effect.addFinalizer(() => socket.close)),
      Effect.orElseSucceed(() => undefined)
    )
  }

  /** Like `temporary`, with one socket for all who ask at the same time. It closes when the last of their scopes has. */
  sharedTemporary(main: RawConnection): Effect.Effect<RawConnection | undefined, never, Scope.Scope> {
    const join = Effect.sync(() => {
      const shared = this.shared.get(main) ?? this.openShared(main)
      shared.users++
      return shared
    })
    const leave = (shared: SharedSocket) =>
      Effect.sync(() => {
        if (--shared.users === 0) this.shared.delete(main)
        shared.changes.notify()
      })
    return Effect.flatMap(Effect.acquireRelease(join, leave), (shared) =>
      Effect.map(
        shared.changes.until(() => shared.isReady),
        () => shared.socket
      )
    )
  }

  get close(): Effect.Effect<void> {
    return Effect.suspend(() =>
      Effect.forEach([...this.all], (socket) => socket.close, { concurrency: "unbounded", discard: true })
    )
  }

  private openShared(main: RawConnection): SharedSocket {
    const shared: SharedSocket = { users: 0, isReady: false, socket: undefined, changes: new Signal() }
    this.shared.set(main, shared)
    const serve = Effect.flatMap(this.temporary(main), (socket) => {
      shared.socket = socket
      shared.isReady = true
      shared.changes.notify()
      return shared.changes.until(() => this.shared.get(main) !== shared)
    })
    this.connection.background.fork(Effect.scoped(serve))
    return shared
  }

  private servePublishing(main: RawConnection): Effect.Effect<void> {
    const { connection } = this
    const ready = (socket: RawConnection): void => {
      this.publishing = socket
      connection.changes.notify()
    }
    const serve = (socket: RawConnection) => {
      this.previous = socket
      socket.onBlockedChange = () => connection.reviewBlocked()
      socket.onEnd = (closed) => this.publishingEnded(main, socket, closed)
      if (socket.closed === undefined) ready(socket)
      else socket.onEnd(socket.closed)
      return Effect.asVoid(socket.awaitEnd)
    }
    const share = (error: ConnectError) => {
      if (main.closed !== undefined) return Effect.void
      this.previous = undefined
      ready(main)
      if (this.hasWarned) return Effect.void
      this.hasWarned = true
      return Effect.logWarning(
        "Publishers share the connection's one socket, so an alarm on the broker will hold up its consumers too. " +
          `Allow a second connection, or set publishSocket: "shared". ${error.message}`
      )
    }
    return Effect.scoped(Effect.matchEffect(this.openPatiently(main), { onSuccess: serve, onFailure: share }))
  }

  /** Sharing lasts until the next reconnect, so only a first socket that the broker turns down gives up at once. */
  private openPatiently(main: RawConnection): Effect.Effect<RawConnection, ConnectError, Scope.Scope> {
    const { background } = this.connection
    const { previous } = this
    const deadline = background.now() + (previous?.blockedReason === undefined ? CONNECT_MILLIS : AFTER_BLOCKED_MILLIS)
    const attempt = (failures: number): Effect.Effect<RawConnection, ConnectError, Scope.Scope> =>
      Effect.catchIf(
        this.open(main),
        (error) =>
          error._tag === "ConnectionFailed" &&
          (error.replyCode === undefined || previous !== undefined || this.all.size > 0) &&
          background.now() < deadline,
        () => Effect.flatMap(pauseAfter(failures + 1), () => attempt(failures + 1))
      )
    return attempt(0)
  }

  /**
   * A close over a message concerns only the publishers, who get a new socket. Any other loss is likely to have hit the
   * main socket too, so it becomes one outage of both.
   */
  private publishingEnded(main: RawConnection, socket: RawConnection, closed: ConnectionClosed): void {
    const { connection } = this
    if (main.closed !== undefined || closed.closedBy === "application") return
    if (!blamesClient(closed) || connection.settings.schedule === undefined) return main.end(closed, false)
    main.hasDoneWork ||= socket.hasDoneWork
    this.opening = undefined
    connection.suspects.note(closed, connection.background.now())
    connection.reviewBlocked()
    connection.background.fork(Effect.logWarning(`Publishers get a new socket. ${closed.message}`))
  }

  private open(main: RawConnection): Effect.Effect<RawConnection, ConnectError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { secret, target, username } = this.login!
      const { renewed } = this
      const beside: Target = {
        ...target,
        addresses: new AddressChoice((address) => address === target.addresses.connected),
        connectTimeoutMillis: Math.min(target.connectTimeoutMillis, CONNECT_MILLIS)
      }
      const logIn = (each: Redacted.Redacted<string>) =>
        Effect.flatMap(
          Effect.flatMap(Effect.scope, (outer) => forkScope(outer)),
          (scope) =>
            openRawConnection(beside, username, each, main.background).pipe(
              Scope.extend(scope),
              Effect.onError(() => Scope.close(scope, Exit.void))
            )
        )
      // The broker's internal user database accepts any update of a secret, but only the true one at a login.
      const socket = yield* renewed === undefined
        ? logIn(secret)
        : Effect.catchTag(logIn(renewed), "AuthenticationFailed", () => logIn(secret))
      yield* Effect.acquireRelease(
        Effect.sync(() => this.all.add(socket)),
        () => Effect.sync(() => this.all.delete(socket))
      )
      if (main.closed !== undefined) socket.end(main.closed, false)
      else if (this.renewed !== renewed) this.renew(socket, this.renewed!)
      return socket
    })
  }

  /** A failure needs no report: the broker then closes the socket. */
  private renew(socket: RawConnection, secret: Redacted.Redacted<string>): void {
    this.connection.background.fork(Effect.ignore(socket.updateSecret(secret, "The secret was renewed")))
  }
}
