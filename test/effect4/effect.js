// Takes the place of "effect" in the tests, which are written and type-checked with Effect 3's names.
// Every value that it makes is a plain one of Effect 4. The library never loads this file.
import * as E from "effect4"
import { dual } from "effect4/Function"
import { TestClock } from "effect4/testing"
import * as CauseNames from "../../src/internal/effect/v4/names/Cause.ts"
import * as ContextNames from "../../src/internal/effect/v4/names/Context.ts"
import * as DeferredNames from "../../src/internal/effect/v4/names/Deferred.ts"
import * as EffectNames from "../../src/internal/effect/v4/names/Effect.ts"
import * as LayerNames from "../../src/internal/effect/v4/names/Layer.ts"
import * as ScheduleNames from "../../src/internal/effect/v4/names/Schedule.ts"
import * as ScopeNames from "../../src/internal/effect/v4/names/Scope.ts"
import * as StreamNames from "../../src/internal/effect/v4/names/Stream.ts"

export * from "effect4"
export { TestClock }
export { ContextNames as Context, DeferredNames as Deferred, LayerNames as Layer, ScopeNames as Scope }

const { flatMap, map, provideService, succeed, sync, withFiber } = E.Effect
const providing = (key) => dual(2, (self, value) => provideService(self, key, value))

/** Effect 3 also takes a plain value or a promise where Effect 4 wants an effect. */
const lenient = (next) => (value) => {
  const result = typeof next === "function" && !E.Effect.isEffect(next) ? next(value) : next
  if (E.Effect.isEffect(result)) return result
  return result instanceof Promise ? E.Effect.promise(() => result) : succeed(result)
}

const fromOption = (value) => (E.Option.isOption(value) ? E.Effect.fromOption(value) : value)

const makeLatch = (isOpen) => {
  const latch = E.Latch.makeUnsafe(isOpen)
  return Object.assign(latch, { unsafeOpen: latch.openUnsafe, unsafeClose: latch.closeUnsafe })
}

export const Effect = {
  ...EffectNames,
  andThen: dual(2, (self, next) => flatMap(self, lenient(next))),
  tap: dual(2, (self, next) => E.Effect.tap(self, lenient(next))),
  flatten: (self) => flatMap(self, fromOption),
  merge: (self) => E.Effect.catch(self, succeed),
  dieMessage: (message) => E.Effect.die(new Error(message)),
  filterOrDieMessage: (holds, message) =>
    flatMap((value) => (holds(value) ? succeed(value) : Effect.dieMessage(message))),
  repeatN: dual(2, (self, times) => map(E.Effect.replicateEffect(self, times + 1), (all) => all.at(-1))),
  iterate: (value, loop) =>
    loop.while(value) ? flatMap(loop.body(value), (next) => Effect.iterate(next, loop)) : succeed(value),
  makeLatch: (isOpen) => sync(() => makeLatch(isOpen)),
  unsafeMakeLatch: makeLatch,
  unsafeMakeSemaphore: E.Semaphore.makeUnsafe,
  locally: dual(3, (self, ref, value) => provideService(self, ref, value)),
  tracerWith: (use) => flatMap(E.Effect.tracer, use),
  withClock: providing(E.Clock.Clock),
  withConfigProvider: providing(E.ConfigProvider.ConfigProvider),
  withMaxOpsBeforeYield: providing(E.Scheduler.MaxOpsBeforeYield),
  withScheduler: providing(E.Scheduler.Scheduler),
  withRandom: dual(2, (self, seed) => E.Random.withSeed(self, seed)),
  withUnhandledErrorLogLevel: (level) => provideService(E.References.UnhandledLogLevel, level.value),
  logAnnotations: map(E.References.CurrentLogAnnotations, (all) => E.HashMap.fromIterable(Object.entries(all)))
}

export const Cause = {
  ...CauseNames,
  isEmpty: ({ reasons }) => reasons.length === 0,
  isFailType: ({ reasons }) => reasons.length === 1 && reasons[0]._tag === "Fail"
}

export const Chunk = {
  toArray: (items) => [...items],
  unsafeHead: (items) => items[0],
  toReadonlyArray: (items) => items,
  size: (items) => items.length
}

export const Clock = { ...E.Clock, make: () => E.Effect.runSync(E.Clock.Clock) }

const { Duration, Redacted, String: text, URL } = E.Config
export const Config = { ...E.Config, duration: Duration, redacted: Redacted, string: text, url: URL }

export const ConfigProvider = { fromJson: E.ConfigProvider.fromUnknown }

export const Either = { right: E.Result.succeed, left: E.Result.fail }

export const ExecutionStrategy = { sequential: "sequential" }

export const Fiber = {
  ...E.Fiber,
  /** Effect 4 does not tell. A fiber that has used up its steps goes on in the next turn of the event loop. */
  status: (fiber) =>
    flatMap(E.Effect.replicateEffect(EffectNames.yieldNow(), 8), () =>
      fiber.pollUnsafe() === undefined && fiber.currentOpCount >= fiber.cache.maxOpsBeforeYield
        ? E.Effect.as(E.Effect.yieldNow, { _tag: "Running" })
        : succeed({ _tag: "Suspended" })
    ),
  interrupt: (fiber) => E.Effect.andThen(E.Fiber.interrupt(fiber), E.Fiber.await(fiber)),
  interruptFork: (fiber) => withFiber(({ id }) => sync(() => fiber.interruptUnsafe(id)))
}

let refs = 0

/** A reference that is set in the fiber's context, as `Effect.annotateLogsScoped` does it. */
export const FiberRef = {
  unsafeMake: (value) => E.Context.Reference(`test/ref/${refs++}`, { defaultValue: () => value }),
  make: (value) => sync(() => FiberRef.unsafeMake(value)),
  get: (ref) => ref,
  set: (ref, value) => withFiber((fiber) => succeed(fiber.setContext(E.Context.add(fiber.context, ref, value)))),
  getAndSet: (ref, value) => E.Effect.tap(ref, FiberRef.set(ref, value))
}

export const LogLevel = { All: "All", Debug: "Debug", Error: "Error", Fatal: "Fatal", None: "None" }

const changeLoggers = (removed, ...added) =>
  E.Layer.effect(
    E.Logger.CurrentLoggers,
    map(E.Logger.CurrentLoggers, (all) => new Set([...[...all].filter((each) => each !== removed), ...added]))
  )

export const Logger = {
  ...E.Logger,
  jsonLogger: E.Logger.formatJson,
  make: (log) =>
    E.Logger.make(({ cause, fiber, logLevel, message }) =>
      log({
        cause,
        message,
        logLevel: { _tag: logLevel === "Warn" ? "Warning" : logLevel, label: logLevel.toUpperCase() },
        annotations: E.HashMap.fromIterable(Object.entries(fiber.getRef(E.References.CurrentLogAnnotations)))
      })
    ),
  add: (logger) => changeLoggers(undefined, logger),
  remove: changeLoggers,
  replace: changeLoggers,
  withMinimumLogLevel: providing(E.References.MinimumLogLevel)
}

export const Metric = {
  ...E.Metric,
  unsafeSnapshot: () =>
    E.Metric.snapshotUnsafe(E.Context.empty()).map(({ attributes, id, state }) => ({
      metricKey: { name: id, tags: Object.entries(attributes ?? {}).map(([key, value]) => ({ key, value })) },
      metricState: state
    }))
}

export const Option = { ...E.Option, fromNullable: E.Option.fromNullishOr }

export const Random = { ...E.Random, make: (seed) => seed }

export const Schedule = {
  ...ScheduleNames,
  intersect: dual(2, (self, other) => E.Schedule.max([self, other])),
  andThen: E.Schedule.concat,
  fromDelay: E.Schedule.duration,
  upTo: dual(2, (self, duration) => E.Schedule.upTo(self, { duration })),
  tapInput: dual(2, (self, tap) => E.Schedule.tap(self, ({ input }) => tap(input))),
  tapOutput: dual(2, (self, tap) => E.Schedule.tap(self, ({ output }) => tap(output))),
  delays: E.Schedule.map(({ duration }) => succeed(duration)),
  run: (self, now, inputs) =>
    flatMap(E.Schedule.toStep(self), (step) => {
      const outputs = []
      const all = E.Effect.forEach(inputs, (input) => map(step(now, input), ([output]) => outputs.push(output)))
      return E.Effect.as(E.Effect.ignore(all), outputs)
    })
}

export const Scheduler = {
  defaultScheduler: {},
  /** Tasks are always scheduled in the default way. `shouldYield` gives false, or a priority. */
  make: (_scheduleTask, shouldYield) =>
    Object.assign(new E.Scheduler.MixedScheduler("sync"), { shouldYield: (fiber) => shouldYield(fiber) !== false })
}

export const Schema = {
  ...E.Schema,
  parseJson: E.Schema.fromJsonString,
  Tuple: (...elements) => E.Schema.Tuple(elements)
}

export const Stream = {
  ...StreamNames,
  either: E.Stream.result,
  repeatEffect: E.Stream.fromEffectRepeat,
  filterMapWhile: (find) => (self) =>
    self.pipe(E.Stream.map(find), E.Stream.takeWhile(E.Option.isSome), E.Stream.map(E.Option.getOrThrow))
}

export const TestContext = { TestContext: TestClock.layer() }

export const Tracer = { ...E.Tracer, make: ({ span }) => E.Tracer.make({ span }) }
