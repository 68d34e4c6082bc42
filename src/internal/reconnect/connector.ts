/** One attempt to connect, which tries each host once, and the credentials that go with it. */
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Random from "effect/Random"
import * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { ConnectError } from "../../AmqpError.js"
import { openRawConnection } from "../amqp091/raw/handshake.js"
import type { RawConnection } from "../amqp091/raw/rawConnection.js"
import type { Login } from "../credentials/provider.js"
import type { ManagedConnection } from "../amqp091/managed/managedConnection.js"
import type { Candidate } from "../amqp091/managed/settings.js"

export interface Opened {
  readonly rawConnection: RawConnection
  /** Frees the socket and the fibers that serve it. */
  readonly release: Effect.Effect<void>
}

/** A host that is merely away says less than one that turned the client down. */
const isUnreachable = (error: ConnectError): boolean =>
  error._tag === "ConnectionFailed" && ["Refused", "Unreachable", "Timeout"].includes(error.reason)

/** The broker has refused the login or the virtual host, or the secret could not be sent. */
const isLoginRefused = (error: ConnectError): boolean =>
  error._tag !== "ConnectionFailed" || error.reason === "VirtualHost"

/** A fiber that runs another's finalizer keeps an entry of its fiber refs for good, and the supervisor lives long. */
const closeInOwnFiber = (scope: Scope.CloseableScope): Effect.Effect<void> =>
  Effect.forkDaemon(Scope.close(scope, Exit.void)).pipe(
    Effect.flatMap(Fiber.await),
    Effect.asVoid,
    Effect.uninterruptible
  )

export class Connector {
  /** The provider's latest secret that this connector's raw connection has been given. */
  private provided: Redacted.Redacted<string> | undefined = undefined

  constructor(private readonly connection: ManagedConnection) {}

  get connect(): Effect.Effect<Opened, ConnectError, Scope.Scope> {
    const { settings } = this.connection
    return Effect.gen(this, function* () {
      const listed = yield* settings.candidates
      let worst: ConnectError | undefined
      for (const candidate of settings.shuffle ? yield* Random.shuffle(listed) : listed) {
        const result = yield* Effect.either(this.connectTo(candidate))
        if (result._tag === "Right") return result.right
        if (worst === undefined || isUnreachable(worst)) worst = result.left
        if (result.left._tag === "CredentialsFailed") break
      }
      return yield* Effect.fail(worst!)
    })
  }

  /** Each host gets a scope of its own: a refreshed `Resource` would keep its finalizers until the very end. */
  private connectTo(candidate: Candidate): Effect.Effect<Opened, ConnectError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const scope = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
      const release = closeInOwnFiber(scope)
      const rawConnection = yield* this.logIn(candidate).pipe(
        Scope.extend(scope),
        Effect.onError(() => release)
      )
      return { rawConnection, release }
    })
  }

  private logIn(candidate: Candidate): Effect.Effect<RawConnection, ConnectError, Scope.Scope> {
    const { background, manualSecrets, settings } = this.connection
    const { credentials } = settings
    const open = (username: string, own: Redacted.Redacted<string>, onRefused: Effect.Effect<void> = Effect.void) =>
      Effect.suspend(() => {
        const secret = manualSecrets.forLogin(own)
        return Effect.tapBoth(openRawConnection(candidate, username, secret, background), {
          onSuccess: () => Effect.sync(() => manualSecrets.accept(secret)),
          onFailure: (error) => {
            if (isLoginRefused(error)) manualSecrets.loginRefused()
            return error._tag === "AuthenticationFailed" && secret === own ? onRefused : Effect.void
          }
        })
      })
    if (credentials === undefined) return open(candidate.username, candidate.password)
    return Effect.gen(this, function* () {
      const login = yield* credentials.current
      this.isNew(login)
      const rawConnection = yield* open(
        login.username ?? candidate.username,
        login.secret,
        credentials.invalidate(login)
      )
      yield* Effect.forkScoped(Stream.runForEach(credentials.renewals, (renewed) => this.renew(rawConnection, renewed)))
      return rawConnection
    })
  }

  private isNew(login: Login): boolean {
    this.connection.manualSecrets.noteProvided(login.secret)
    if (this.provided !== undefined && Redacted.value(this.provided) === Redacted.value(login.secret)) return false
    this.provided = login.secret
    return true
  }

  private renew(rawConnection: RawConnection, login: Login): Effect.Effect<void> {
    if (!this.isNew(login)) return Effect.void
    return Effect.catchAll(rawConnection.updateSecret(login.secret, "The secret was renewed"), (error) =>
      // A lost raw connection is reported anyway, and the next one logs in with the new secret.
      error._tag === "Discarded" || error._tag === "ConnectionClosed"
        ? Effect.void
        : Effect.logWarning(`Could not hand the renewed secret to the broker. ${error.message}`)
    )
  }
}
