/**
 * A secret that is fetched, and renewed before it expires. One fiber does all the fetching, so callers share a fetch
 * and none of them can interrupt it for the others. Nothing is fetched until someone asks.
 */
import * as Cause from "effect/Cause"
import * as Chunk from "effect/Chunk"
import * as Deferred from "effect/Deferred"
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Random from "effect/Random"
import * as Redacted from "effect/Redacted"
import * as Resource from "effect/Resource"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { repeatChunks } from "#effect/streams"
import { CredentialsFailed, type InvalidInput } from "../../AmqpError.js"
import { Latch, Signal } from "../effect/waiting.js"
import { headline } from "../errors/summary.js"
import { checkMillis, validate } from "../errors/validate.js"
import { addMillis, currentMoment, millisUntil, type Moment, NEVER } from "./moment.js"
import type { Login, Source } from "./provider.js"

export interface Fetched {
  readonly login: Login
  /** Undefined if unknown: the login then serves only those who waited for it. */
  readonly lifetimeMillis: number | undefined
}

interface Held {
  readonly login: Login
  readonly isReusable: boolean
  readonly renewAt: Moment
  readonly usableUntil: Moment
}

const RENEW_AFTER = 2 / 3
/** A server that repeats one token, with ever less time left, must not be asked ever faster. */
const MIN_RENEWAL_MILLIS = 100
/** A secret must outlast the handshake that presents it. */
const MAX_MARGIN_MILLIS = 1000
const FIRST_RETRY_MILLIS = 250
const MAX_RETRY_MILLIS = 30_000
/** Timers stand still while a machine is suspended, and Effect never wakes from a sleep of over 24 days. */
const MAX_SLEEP_MILLIS = 60_000

/** The lifetime counts from the start of the fetch, since the secret may have been issued at any time after that. */
const hold = ({ lifetimeMillis, login }: Fetched, startedAt: Moment): Held => {
  const lifetime = lifetimeMillis ?? Infinity
  return {
    login,
    isReusable: lifetimeMillis !== undefined,
    renewAt: addMillis(startedAt, Math.max(lifetime * RENEW_AFTER, MIN_RENEWAL_MILLIS)),
    usableUntil: addMillis(startedAt, lifetime - Math.min(lifetime / 10, MAX_MARGIN_MILLIS))
  }
}

const isSame = (a: Login, b: Login | undefined): boolean =>
  b !== undefined && a.username === b.username && Redacted.value(a.secret) === Redacted.value(b.secret)

/** Only a summary is kept. An HTTP client's error, for one, holds the request and the secrets in it. */
const asFailure = (cause: Cause.Cause<unknown>): CredentialsFailed => {
  const error = Cause.squash(cause)
  return error instanceof CredentialsFailed ? error : new CredentialsFailed({ detail: headline(cause) })
}

const attempt = <R>(
  fetch: Effect.Effect<Fetched, unknown, R>,
  timeoutMillis: number
): Effect.Effect<Held, CredentialsFailed, Exclude<R, Scope.Scope>> =>
  Effect.gen(function* () {
    const startedAt = yield* currentMoment
    const fetched = yield* Effect.scoped(fetch).pipe(
      // As a value, or Effect would log the fiber's raw error as unhandled.
      Effect.exit,
      // The deadline also holds for a fetch that cannot be interrupted.
      Effect.disconnect,
      Effect.flatten,
      Effect.catchAllCause((cause) => Effect.fail(asFailure(cause))),
      Effect.timeoutFail({
        duration: timeoutMillis,
        onTimeout: () => new CredentialsFailed({ detail: `no secret came within ${timeoutMillis} ms` })
      })
    )
    const held = hold(fetched, startedAt)
    // A wall clock that was set forward during the fetch must not fail those who wait for it.
    if ((yield* currentMoment).monotonicMillis < held.usableUntil.monotonicMillis) return held
    const detail = `the secret had expired when it came: its lifetime is ${fetched.lifetimeMillis} ms`
    return yield* new CredentialsFailed({ detail })
  })

const closed = (): CredentialsFailed =>
  new CredentialsFailed({ detail: "the provider's scope is closed. Keep it open for as long as its connections" })

class Renewer {
  private readonly fetched = new Signal()
  private readonly wanted = new Latch()
  /** The fetch that is wanted or under way. */
  private round: Deferred.Deferred<Login, CredentialsFailed> | undefined = undefined
  private refused: Held | undefined = undefined
  private successes = 0
  private failures = 0
  private dueAt = NEVER
  private isClosed = false

  constructor(private readonly resource: Resource.Resource<Held | undefined, CredentialsFailed>) {}

  /** Cannot fail: a failed refresh leaves the previous value in place. */
  private get held(): Effect.Effect<Held | undefined> {
    return Effect.orDie(Resource.get(this.resource))
  }

  private get usable(): Effect.Effect<Held | undefined> {
    return Effect.zipWith(this.held, currentMoment, (held, now) =>
      held !== undefined && held !== this.refused && millisUntil(held.usableUntil, now) > 0 ? held : undefined
    )
  }

  private joinRound(): Effect.Effect<Deferred.Deferred<Login, CredentialsFailed>> {
    return Effect.map(Deferred.make<Login, CredentialsFailed>(), (fresh) => {
      if (this.isClosed) Deferred.unsafeDone(fresh, Effect.fail(closed()))
      if (this.round !== undefined) return this.round
      this.round = fresh
      this.wanted.open()
      return fresh
    })
  }

  /** Waits until a fetch is due or wanted, or for a while, and runs it if so. */
  readonly step: Effect.Effect<void> = Effect.gen(this, function* () {
    // Rounded up, since a sleep of a tiny fraction would end at once, again and again, on a clock that stands still.
    const wait = Math.ceil(millisUntil(this.dueAt, yield* currentMoment))
    if (wait > 0 && this.round === undefined) {
      const wanted = this.wanted.await
      return yield* wait === Infinity ? wanted : Effect.race(wanted, Effect.sleep(Math.min(wait, MAX_SLEEP_MILLIS)))
    }
    const round = yield* this.joinRound()
    const result = yield* Effect.either(Resource.refresh(this.resource))
    const held = yield* this.held
    if (result._tag === "Left") yield* this.backOff(result.left, held)
    else {
      this.failures = 0
      this.successes++
      this.dueAt = held!.renewAt
    }
    yield* Effect.sync(() => {
      this.round = undefined
      this.wanted.close()
      Deferred.unsafeDone(round, result._tag === "Left" ? Effect.fail(result.left) : Effect.succeed(held!.login))
      this.fetched.notify()
    })
  })

  /** Without a secret that expires there is nothing to keep up, and retrying is left to the callers. */
  private backOff(error: CredentialsFailed, held: Held | undefined): Effect.Effect<void> {
    return Effect.gen(this, function* () {
      if (held === undefined || held.renewAt.monotonicMillis === Infinity) return
      const ceiling = Math.min(FIRST_RETRY_MILLIS * 2 ** this.failures++, MAX_RETRY_MILLIS)
      const delay = Math.round(ceiling * (yield* Random.nextRange(0.75, 1)))
      this.dueAt = addMillis(yield* currentMoment, delay)
      yield* Effect.logWarning(`Could not renew the credentials, and will try again in ${delay} ms: ${error.detail}`)
    })
  }

  close(): void {
    this.isClosed = true
    if (this.round !== undefined) Deferred.unsafeDone(this.round, Effect.fail(closed()))
    this.fetched.notify()
  }

  private renewals(): Stream.Stream<Login> {
    let seen = 0
    let last: Login | undefined
    const next = Effect.gen(this, function* () {
      while (true) {
        yield* this.fetched.until(() => this.isClosed || this.successes !== seen)
        if (this.isClosed) return yield* Effect.fail(Option.none())
        seen = this.successes
        const held = yield* this.usable
        if (held?.isReusable && !isSame(held.login, last)) return (last = held.login)
      }
    })
    return repeatChunks(Effect.map(next, (login) => Chunk.unsafeFromArray([login])))
  }

  source(): Source {
    return {
      current: Effect.flatMap(
        Effect.suspend(() => this.usable),
        (held) =>
          held?.isReusable && !this.isClosed
            ? Effect.succeed(held.login)
            : Effect.flatMap(this.joinRound(), Deferred.await)
      ),
      renewals: Stream.suspend(() => this.renewals()),
      invalidate: (login) =>
        Effect.map(this.held, (held) => {
          // A refusal of an older login says nothing about this one.
          if (isSame(login, held?.login)) this.refused = held
        })
    }
  }
}

export const renewingSource = <R>(
  fetch: Effect.Effect<Fetched, unknown, R>,
  timeout: Duration.DurationInput | undefined
): Effect.Effect<Source, InvalidInput, R | Scope.Scope> =>
  Effect.gen(function* () {
    const timeoutMillis = yield* validate(() => checkMillis("timeout", timeout ?? "10 seconds", 1))
    // A Resource acquires at once, and uninterruptibly.
    let isMade = false
    const resource = yield* Resource.manual(
      Effect.suspend(() => (isMade ? Effect.interruptible(attempt(fetch, timeoutMillis)) : Effect.succeed(undefined)))
    )
    isMade = true
    const renewer = new Renewer(resource)
    yield* Effect.addFinalizer(() => Effect.sync(() => renewer.close()))
    yield* Effect.forkScoped(Effect.interruptible(Effect.forever(renewer.step)))
    return renewer.source()
  })
