import type { AmqpError } from "effect-rabbitmq"
import { Sightings } from "../Tally.js"
import { keyOf, KEYS } from "./messages.js"

export type Outcome = "Confirmed" | AmqpError.Outcome

/** Counts the numbers that come after a higher one of the same key. */
export class KeyOrder {
  violations = 0
  private readonly highest = Array<number>(KEYS).fill(-1)

  add(number: number): void {
    if (number < this.highest[keyOf(number)]!) this.violations++
    else this.highest[keyOf(number)] = number
  }
}

/** What the publisher and the group saw of the messages of a run. A number is published once, whatever becomes of it. */
export class Ledger {
  /** The numbers below this have been given to the publisher. */
  published = 0
  readonly outcomes: Record<Outcome, Sightings>
  readonly handled: Sightings
  /** Of each message's first handling. */
  readonly handlingOrder = new KeyOrder()
  repeats = 0
  confirmedAndHandled = 0

  constructor(readonly size: number) {
    const sightings = () => new Sightings(size)
    this.outcomes = { Confirmed: sightings(), MayHaveArrived: sightings(), NotSent: sightings(), Refused: sightings() }
    this.handled = sightings()
  }

  get confirmed(): number {
    return this.outcomes.Confirmed.distinct
  }

  get unanswered(): number {
    return Object.values(this.outcomes).reduce((rest, { distinct }) => rest - distinct, this.published)
  }

  answered(number: number, outcome: Outcome): void {
    this.outcomes[outcome].add(number)
    if (outcome === "Confirmed" && this.handled.has(number)) this.confirmedAndHandled++
  }

  handlerSucceeded(number: number): void {
    if (this.handled.has(number)) this.repeats++
    else {
      this.handlingOrder.add(number)
      if (this.outcomes.Confirmed.has(number)) this.confirmedAndHandled++
    }
    this.handled.add(number)
  }

  count(matches: (number: number) => boolean): number {
    let count = 0
    for (let number = 0; number < this.published; number++) if (matches(number)) count++
    return count
  }
}
