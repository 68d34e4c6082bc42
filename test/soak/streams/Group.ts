import { Data, Deferred, Effect, Fiber, type Scope } from "effect"
import { StreamConsumer } from "effect-rabbitmq"
import { inTime } from "../waiting.js"
import type { Client } from "./Client.js"
import type { Ledger } from "./Ledger.js"
import { numberIn, PARTITIONS, SUPER_STREAM } from "./messages.js"

class Unavailable extends Data.TaggedError("Unavailable") {}

interface Member {
  readonly fiber: Fiber.Fiber<unknown>
  /** Gives nothing until it has started. */
  active: Effect.Effect<ReadonlyArray<string> | undefined>
}

/** A single active group with default options, with one member on each connection that has joined. */
export class Group {
  /** The next handler that is called fails. */
  failsOnce = false
  readonly notStalling = Effect.unsafeMakeLatch(true)
  private readonly members = new Map<Client, Member>()

  constructor(
    private readonly ledger: Ledger,
    /** Fails as soon as a member ends by itself, other than by its handler. */
    private readonly ended: Deferred.Deferred<never, Error>,
    private readonly scope: Scope.Scope
  ) {}

  /** Waits until all members have started, and each partition has one that is active. */
  get untilShared() {
    let shares: Array<ReadonlyArray<string> | undefined> = []
    const wait = Effect.gen(this, function* () {
      for (;;) {
        shares = yield* Effect.forEach([...this.members.values()], ({ active }) => active)
        if (!shares.includes(undefined) && shares.flat().sort().join() === PARTITIONS.join()) return
        yield* Effect.sleep(5)
      }
    })
    return Effect.mapError(
      inTime("the members to share the partitions", wait),
      ({ message }) => new Error(`${message}. They have ${JSON.stringify(shares)}`)
    )
  }

  /** A member whose handler has failed starts again. */
  join(client: Client): Effect.Effect<void> {
    const consume = Effect.gen(this, function* () {
      const options = { name: "soak", singleActive: true }
      const running = yield* StreamConsumer.start(SUPER_STREAM, ({ text }) => this.handle(numberIn(text)), options)
      this.members.get(client)!.active = running.active
      yield* running.join
      return yield* Effect.fail(new Error(`${client.name} ended`))
    })
    return client.provide(Effect.scoped(consume)).pipe(
      Effect.retry({ while: (error) => error instanceof Unavailable }),
      Effect.catchAll((error) => Deferred.fail(this.ended, error)),
      Effect.annotateLogs("client", client.name),
      Effect.forkIn(this.scope),
      Effect.map((fiber) => void this.members.set(client, { fiber, active: Effect.succeed(undefined) }))
    )
  }

  leave(client: Client) {
    return Effect.gen(this, function* () {
      const member = this.members.get(client)
      if (member !== undefined)
        yield* inTime(`${client.name} to leave`, Effect.disconnect(Fiber.interrupt(member.fiber)))
      this.members.delete(client)
    })
  }

  private handle(number: number): Effect.Effect<void, Unavailable> {
    if (!this.failsOnce) return this.notStalling.whenOpen(Effect.sync(() => this.ledger.handlerSucceeded(number)))
    this.failsOnce = false
    return Effect.fail(new Unavailable())
  }
}
