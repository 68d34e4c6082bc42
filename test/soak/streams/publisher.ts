/** A publisher with default options, which sends until as many messages are confirmed as it has been allowed. */
import { Effect } from "effect"
import { StreamPublisher } from "effect-rabbitmq"
import type { Client } from "./Client.js"
import type { Ledger, Outcome } from "./Ledger.js"
import { messageOf, SUPER_STREAM } from "./messages.js"

const BATCH_SIZE = 100

export type Publisher = Effect.Effect.Success<ReturnType<typeof startPublisher>>

/** A message that fails is never published again. One with a new number takes its place. */
export const startPublisher = (client: Client, ledger: Ledger, isNamed: boolean) =>
  Effect.gen(function* () {
    const publisher = yield* client.provide(StreamPublisher.make(SUPER_STREAM, isNamed ? { name: "soak" } : {}))
    const gate = yield* Effect.makeLatch()
    let allowed = 0
    const room = () => Math.min(allowed - ledger.confirmed - ledger.unanswered, ledger.size - ledger.published)

    const publishNext = Effect.suspend(() => {
      const count = Math.min(room(), BATCH_SIZE)
      if (count <= 0) return (gate.unsafeClose(), gate.await)
      const numbers = Array.from({ length: count }, () => ledger.published++)
      const outcomes = Array<Outcome>(count).fill("Confirmed")
      return publisher.publishBatch(numbers.map(messageOf)).pipe(
        Effect.catchTag("BatchFailed", ({ failures }) =>
          Effect.forEach(failures, ({ error, index }) =>
            error._tag === "InvalidInput" ? Effect.fail(error) : Effect.sync(() => (outcomes[index] = error.outcome))
          )
        ),
        Effect.map(() => numbers.forEach((number, index) => ledger.answered(number, outcomes[index]!)))
      )
    })

    return {
      client,
      /** Has enough callers to fill the default window. It ends only with a failure that has no outcome. */
      run: Effect.all(Effect.replicate(Effect.forever(publishNext), 100), { concurrency: "unbounded" }),
      allow: (count: number) => Effect.suspend(() => ((allowed = Math.max(allowed, count)), gate.open))
    }
  })
