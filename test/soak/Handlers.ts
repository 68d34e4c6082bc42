import { Data, Effect } from "effect"
import type { Tally } from "./Tally.js"

/** With "fail or throw" it depends on the message. */
export type Behaviour = "succeed" | "be slow" | "hang" | "fail" | "throw" | "fail or throw"

class Unavailable extends Data.TaggedError("Unavailable") {}

const SLOW_MILLIS = 50

/** What all handlers of the queue do with a good message, which a fault changes for a while. */
export class Handlers {
  /** Calls since the behaviour last changed. */
  calls = 0
  private behaviour: Behaviour = "succeed"
  private readonly notHanging = Effect.unsafeMakeLatch(true)

  constructor(private readonly tally: Tally) {}

  set(behaviour: Behaviour): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.behaviour = behaviour
      this.calls = 0
      return behaviour === "hang" ? this.notHanging.close : this.notHanging.open
    })
  }

  handle(number: number): Effect.Effect<void, Unavailable> {
    this.calls++
    const succeed = Effect.sync(() => this.tally.handlerSucceeded(number, performance.now()))
    switch (this.behaviour) {
      case "succeed":
        return succeed
      case "be slow":
        return Effect.delay(succeed, SLOW_MILLIS)
      case "hang":
        return this.notHanging.whenOpen(succeed)
      default:
        this.tally.handlerFailed(number, performance.now())
        if (this.behaviour === "fail" || (this.behaviour === "fail or throw" && number % 2 === 0))
          return Effect.fail(new Unavailable())
        throw new Error("The handler threw on purpose")
    }
  }
}
