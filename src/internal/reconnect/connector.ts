/** One attempt to connect, which tries each address of each host once, and the credentials that go with it. It knows no protocol. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Random from "effect/Random"
import * as Redacted from "effect/Redacted"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { forkScope } from "#effect/fibers"
import type { ConnectError } from "../../AmqpError.js"
import type { ManualSecrets } from "../credentials/manualSecrets.js"
import type { Login, Source } from "../credentials/provider.js"
import { AddressChoice, type Endpoint } from "../transport/pipe.js"

export interface Opened<Raw> {
  readonly raw: Raw
  /** Frees the socket and the fibers that serve it. */
  readonly release: Effect.Effect<void>
}

/** A host, with the login that its URL or the options give. */
export interface Host {
  readonly endpoint: Endpoint
  readonly username: string
  readonly password: Redacted.Redacted<string>
}

export type Dialled<Target> = Target & { readonly addresses: AddressChoice }

/** What a protocol supplies. */
export interface ConnectorPlan<Target extends Host, Raw> {
  readonly candidates: Effect.Effect<ReadonlyArray<Target>, ConnectError>
  readonly shuffle: boolean
  readonly credentials: Source | undefined
  readonly manualSecrets: ManualSecrets
  /** Puts the hosts, which have been shuffled if that was asked for, in the order in which to try them. */
  order(hosts: ReadonlyArray<Target>): ReadonlyArray<Target>
  /** Dials and logs in. The scope ends the connection. */
  open(
    target: Dialled<Target>,
    username: string,
    secret: Redacted.Redacted<string>
  ): Effect.Effect<Raw, ConnectError, Scope.Scope>
  /** Hands a renewed secret to the broker. */
  renew(raw: Raw, secret: Redacted.Redacted<string>): Effect.Effect<void>
}

/** When all hosts fail, a rejection is reported rather than an unreachable host. */
const isUnreachable = (error: ConnectError): boolean =>
  error._tag === "ConnectionFailed" && ["Refused", "Unreachable", "Timeout"].includes(error.reason)

/** The broker has refused the login or the virtual host, or the secret could not be sent. */
const isLoginRefused = (error: ConnectError): boolean =>
  error._tag !== "ConnectionFailed" || error.reason === "VirtualHost"

/** Running a finalizer leaves an entry in the running fiber's refs, which would leak in the long-lived supervisor. */
const closeInOwnFiber = (scope: Scope.CloseableScope): Effect.Effect<void> =>
  Effect.forkDaemon(Scope.close(scope, Exit.void)).pipe(
    Effect.flatMap(Fiber.await),
    Effect.asVoid,
    Effect.uninterruptible
  )

export const connect = <Target extends Host, Raw>(
  plan: ConnectorPlan<Target, Raw>
): Effect.Effect<Opened<Raw>, ConnectError, Scope.Scope> =>
  Effect.gen(function* () {
    const listed = yield* plan.candidates
    let worst: ConnectError | undefined
    for (const target of plan.order(plan.shuffle ? [...(yield* Random.shuffle(listed))] : listed)) {
      // Node goes on to the next address only if TCP fails, not if the peer accepts and then drops the connection.
      for (const tried = new Set<string>(); ;) {
        const addresses = new AddressChoice((address) => !tried.has(address))
        // Each try gets a scope of its own: a refreshed `Resource` would keep its finalizers until the very end.
        const scope = yield* forkScope(yield* Effect.scope)
        const release = closeInOwnFiber(scope)
        const result = yield* logIn(plan, { ...target, addresses }).pipe(
          Scope.extend(scope),
          Effect.onError(() => release),
          Effect.either
        )
        if (result._tag === "Right") return { raw: result.right, release }
        if (worst === undefined || isUnreachable(worst)) worst = result.left
        if (result.left._tag === "CredentialsFailed") return yield* Effect.fail(worst)
        if (addresses.connected === undefined || tried.has(addresses.connected)) break
        tried.add(addresses.connected)
        if (addresses.known.every((address) => tried.has(address))) break
      }
    }
    return yield* Effect.fail(worst!)
  })

const logIn = <Target extends Host, Raw>(
  plan: ConnectorPlan<Target, Raw>,
  target: Dialled<Target>
): Effect.Effect<Raw, ConnectError, Scope.Scope> => {
  const { credentials, manualSecrets } = plan
  const open = (username: string, own: Redacted.Redacted<string>, onRefused: Effect.Effect<void> = Effect.void) =>
    Effect.suspend(() => {
      const secret = manualSecrets.forLogin(own)
      return plan.open(target, username, secret).pipe(
        Effect.tap(() => Effect.sync(() => manualSecrets.accept(secret))),
        Effect.tapError((error) => {
          if (isLoginRefused(error)) manualSecrets.loginRefused()
          return error._tag === "AuthenticationFailed" && secret === own ? onRefused : Effect.void
        })
      )
    })
  if (credentials === undefined) return open(target.username, target.password)
  return Effect.gen(function* () {
    const login = yield* credentials.current
    let { secret } = login
    manualSecrets.noteProvided(secret)
    const raw = yield* open(login.username ?? target.username, secret, credentials.invalidate(login))
    const renew = (renewed: Login) => {
      if (Redacted.value(renewed.secret) === Redacted.value(secret)) return Effect.void
      manualSecrets.noteProvided((secret = renewed.secret))
      return plan.renew(raw, secret)
    }
    yield* Effect.forkScoped(Stream.runForEach(credentials.renewals, renew))
    return raw
  })
}
