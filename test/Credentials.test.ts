import { describe, expect, it } from "@effect/vitest"
import {
  type Clock,
  Context,
  type Duration,
  Effect,
  Exit,
  Fiber,
  Logger,
  LogLevel,
  Redacted,
  Scope,
  Stream,
  TestClock
} from "effect"
import { millisOf } from "#effect/fibers"
import * as Credentials from "../src/Credentials.js"
import { type Login, SourceKey } from "../src/internal/credentials/provider.js"
import { logged } from "./support/consuming.js"
import { dump, eventually, recordLogs } from "./support/loopback.js"

const secretOf = (login: Login): string => Redacted.value(login.secret)

/** A provider of `s1`, `s2` and so on, numbered by run. */
const counting = (lifetime: Duration.DurationInput | undefined, options?: Credentials.Options) =>
  Effect.gen(function* () {
    const vault = { runs: 0, before: Effect.void as Effect.Effect<void, unknown> }
    const fetch = Effect.suspend(() => Effect.as(vault.before, { secret: `s${++vault.runs}`, lifetime }))
    const logs: Array<string> = []
    const source = (yield* Credentials.fromEffect(fetch, options).pipe(recordLogs(logs)))[SourceKey]
    const renewals: Array<string> = []
    const reader = yield* Effect.fork(
      Stream.runForEach(source.renewals, (login) => Effect.sync(() => renewals.push(secretOf(login))))
    )
    return { vault, source, logs, renewals, reader, current: Effect.map(source.current, secretOf) }
  })

describe("Credentials.fixed", () => {
  it.effect("gives its login, and hides the secret", () =>
    Effect.gen(function* () {
      const provider = Credentials.fixed({ username: "u", secret: "s3cret" })
      const login = yield* provider[SourceKey].current
      expect([login.username, secretOf(login)]).toEqual(["u", "s3cret"])
      expect(dump(provider)).not.toContain("s3cret")
    })
  )
})

describe("Credentials.fromEffect", () => {
  it.scoped("runs for each attempt, and only then, if there is no lifetime", () =>
    Effect.gen(function* () {
      const { current, vault } = yield* counting(undefined)
      expect([vault.runs, yield* current, yield* current]).toEqual([0, "s1", "s2"])
      yield* TestClock.adjust("1 hour")
      expect(vault.runs).toBe(2)
    })
  )

  it.scoped("renews at two thirds of the lifetime", () =>
    Effect.gen(function* () {
      const { current, renewals, source } = yield* counting("90 seconds")
      yield* current
      yield* TestClock.adjust(59_999)
      expect(yield* current).toBe("s1")
      yield* TestClock.adjust(1)
      yield* TestClock.adjust("60 seconds")
      yield* eventually(() => renewals.length === 3)
      expect(renewals).toEqual(["s1", "s2", "s3"])
      expect(secretOf(yield* Effect.flatten(Stream.runHead(source.renewals)))).toBe("s3")
    })
  )

  it.scoped("backs off, never gives an expired secret, and goes on after expiry", () =>
    Effect.gen(function* () {
      const { current, logs, renewals, source, vault } = yield* counting("90 seconds")
      yield* current
      vault.before = Effect.fail(new Error("the vault is sealed"))
      yield* TestClock.adjust("80 seconds")
      expect(yield* current).toBe("s1")
      expect(vault.runs).toBeGreaterThanOrEqual(7)
      expect(vault.runs).toBeLessThanOrEqual(9)
      expect(logs[0]).toMatch(/^WARN .*the vault is sealed/)
      yield* TestClock.adjust("10 seconds")
      expect((yield* Effect.flip(current)).message).toContain("the vault is sealed")
      const late = yield* Effect.fork(Effect.flatten(Stream.runHead(source.renewals)))
      yield* TestClock.adjust("5 minutes")
      vault.before = Effect.void
      yield* TestClock.adjust("30 seconds")
      yield* eventually(() => renewals.length === 2)
      expect(secretOf(yield* Fiber.join(late))).toBe(renewals[1])
    })
  )

  it.scoped("shares one fetch, which an interrupted caller does not cancel", () =>
    Effect.gen(function* () {
      const { current, vault } = yield* counting(undefined)
      vault.before = Effect.sleep("2 seconds")
      const first = yield* Effect.fork(current)
      yield* TestClock.adjust("1 second")
      const others = yield* Effect.fork(Effect.all([current, current], { concurrency: 2 }))
      yield* Fiber.interrupt(first)
      yield* TestClock.adjust("1 second")
      expect([yield* Fiber.join(others), vault.runs]).toEqual([["s1", "s1"], 1])
    })
  )

  it.scoped("has a deadline, even for a fetch that cannot be interrupted", () =>
    Effect.gen(function* () {
      const { current, vault } = yield* counting("1 minute", { timeout: "3 seconds" })
      vault.before = Effect.uninterruptible(Effect.sleep("1 hour"))
      const waiting = yield* Effect.fork(Effect.flip(current))
      yield* TestClock.adjust("3 seconds")
      expect((yield* Fiber.join(waiting)).detail).toContain("3000 ms")
      vault.before = Effect.void
      expect(yield* current).toBe("s2")
    })
  )

  it.scoped("fetches anew after a refusal of the latest login only", () =>
    Effect.gen(function* () {
      const { current, source } = yield* counting("1 minute")
      const first = yield* source.current
      yield* source.invalidate(first)
      expect(yield* current).toBe("s2")
      yield* source.invalidate(first)
      expect(yield* current).toBe("s2")
    })
  )

  it.scoped("turns every kind of failure into CredentialsFailed, without the error's data", () =>
    Effect.gen(function* () {
      const { current, vault } = yield* counting("1 minute")
      const error = Object.assign(new Error("denied"), { body: "s3cret" })
      for (const failure of [Effect.fail(error), Effect.die(error), Effect.interrupt]) {
        vault.before = failure
        const failed = yield* Effect.flip(current)
        expect(failed._tag).toBe("CredentialsFailed")
        expect(dump(failed)).not.toContain("s3cret")
      }
    })
  )

  it.scoped.each([
    [{ secret: undefined as never }, "secret must be a string"],
    [{ secret: "s", lifetime: NaN }, "lifetime must be a duration"],
    [{ secret: "s", lifetime: 0 }, "expired"]
  ] as const)("refuses the result %j", ([result, problem]) =>
    Effect.gen(function* () {
      const provider = yield* Credentials.fromEffect(Effect.succeed(result))
      expect((yield* Effect.flip(provider[SourceKey].current)).detail).toContain(problem)
    })
  )

  it.scoped("keeps the services that it was made with, and gives each run a scope", () =>
    Effect.gen(function* () {
      const Vault = Context.GenericTag<{ readonly secret: string }>("Vault")
      let released = 0
      const fetch = Effect.acquireRelease(Vault, () => Effect.sync(() => released++))
      const provider = yield* Effect.provideService(Credentials.fromEffect(fetch), Vault, { secret: "kept" })
      expect([secretOf(yield* provider[SourceKey].current), released]).toEqual(["kept", 1])
    })
  )

  it.effect("ends its fetch, its callers and its readers with its scope", () =>
    Effect.gen(function* () {
      const scope = yield* Scope.make()
      const { current, reader, vault } = yield* Scope.extend(counting("1 minute"), scope)
      let isInterrupted = false
      vault.before = Effect.onInterrupt(Effect.never, () => Effect.sync(() => (isInterrupted = true)))
      const waiting = yield* Effect.fork(Effect.flip(current))
      yield* eventually(() => vault.runs === 1)
      yield* Scope.close(scope, Exit.void)
      expect((yield* Fiber.join(waiting)).detail).toContain("closed")
      expect((yield* Effect.flip(current)).detail).toContain("closed")
      yield* Fiber.join(reader)
      yield* eventually(() => isInterrupted)
    })
  )
})

it.scoped("a secret with no lifetime goes to no live connection", () =>
  Effect.gen(function* () {
    const { current, renewals } = yield* counting(undefined)
    expect([yield* current, yield* current]).toEqual(["s1", "s2"])
    yield* TestClock.adjust("1 second")
    expect(renewals).toEqual([])
  })
)

it.scoped("a provider's own error reaches no log", () =>
  Effect.gen(function* () {
    const logs: Array<string> = []
    const failing = Credentials.fromEffect(Effect.fail(new Error("GET https://vault.invalid/?token=s3cret")))
    const provider = yield* failing.pipe(Logger.withMinimumLogLevel(LogLevel.All), logged(logs))
    expect(dump([yield* Effect.flip(provider[SourceKey].current), logs])).not.toContain("s3cret")
  })
)

describe("when the wall clock is set", () => {
  const HOUR = 3_600_000
  /** The test clock goes on driving sleeps and monotonic time. */
  const withWallClock = Effect.gen(function* () {
    const real = yield* Effect.clock
    const wall = { offset: 0 }
    const read = () => millisOf(real) + wall.offset
    const clock: Clock.Clock = Object.assign(Object.create(real), {
      // The method's name in Effect 3, and in Effect 4.
      unsafeCurrentTimeMillis: read,
      currentTimeMillisUnsafe: read,
      currentTimeMillis: Effect.sync(read),
      unsafeCurrentTimeNanos: () => real.unsafeCurrentTimeNanos(),
      sleep: (duration: Duration.Duration) => real.sleep(duration)
    })
    const { current, vault } = yield* Effect.withClock(counting("90 seconds"), clock)
    return { wall, vault, current: Effect.withClock(current, clock) }
  })

  it.scoped("back, a secret is renewed on time", () =>
    Effect.gen(function* () {
      const { current, vault, wall } = yield* withWallClock
      yield* current
      wall.offset = -HOUR
      yield* TestClock.adjust("60 seconds")
      expect(vault.runs).toBe(2)
    })
  )

  it.scoped("back, a secret expires on time", () =>
    Effect.gen(function* () {
      const { current, vault, wall } = yield* withWallClock
      yield* current
      wall.offset = -HOUR
      vault.before = Effect.fail(new Error("sealed"))
      yield* TestClock.adjust("90 seconds")
      expect((yield* Effect.flip(current)).detail).toContain("sealed")
    })
  )

  it.scoped("forward, as after a suspension, a secret is fetched anew", () =>
    Effect.gen(function* () {
      const { current, wall } = yield* withWallClock
      yield* current
      wall.offset = HOUR
      expect(yield* current).toBe("s2")
    })
  )

  it.scoped("forward during a fetch, the caller gets its secret", () =>
    Effect.gen(function* () {
      const { current, vault, wall } = yield* withWallClock
      vault.before = Effect.sync(() => (wall.offset = HOUR))
      expect(yield* current).toBe("s1")
    })
  )
})
