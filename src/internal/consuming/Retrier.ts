/** Moves a failed message to a queue where it waits for its next attempt, or to the parking queue after its last. */
import * as Effect from "effect/Effect"
import * as Random from "effect/Random"
import * as Schedule from "effect/Schedule"
import * as ScheduleIntervals from "effect/ScheduleIntervals"
import { InvalidInput, type PublishError, type RequestError } from "../../AmqpError.js"
import { MAX_TTL_MILLIS, type Message } from "../publishing/message.js"
import { sharedPublisher } from "../publishing/publisher.js"
import { sharedAdmin } from "../recovery/Admin.js"
import type { Session } from "../recovery/Session.js"
import { checkChoice, checkInteger, checkMillis, checkName, refuse, validate } from "../shared/validate.js"
import { type FieldValue, isTable, mergeTables, type Table } from "../wire/fieldValue.js"
import type { QueueDelivery } from "./delivery.js"
import type { RetryPolicy } from "./options.js"
import * as format from "./retryFormat.js"

const FIELD = "onFailure.retry"
const MAX_RETRIES = 1000
/** Each takes a queue of its own. */
const MAX_DISTINCT_DELAYS = 64

/** Runs a schedule to its end, in no time. Its jitter is seeded, so every process comes to the same queues. */
const delaysOfSchedule = (schedule: Schedule.Schedule<unknown>): Effect.Effect<Array<number>, InvalidInput> =>
  Effect.gen(function* () {
    const delays: Array<number> = []
    for (let state: unknown = schedule.initial, now = 0; delays.length <= MAX_RETRIES;) {
      const [next, , decision] = yield* schedule.step(now, undefined, state)
      if (decision._tag === "Done") return delays
      const delay = Math.max(0, ScheduleIntervals.start(decision.intervals) - now)
      delays.push(delay)
      now += delay
      state = next
    }
    const problem = `must end within ${MAX_RETRIES} retries. Limit it, as with Schedule.intersect(Schedule.recurs(5))`
    return yield* new InvalidInput({ field: FIELD, problem })
  }).pipe(Effect.withRandom(Random.make("effect-rabbitmq")))

interface Destination {
  readonly name: string
  readonly arguments: Table
}

interface Plan {
  readonly waits: ReadonlyArray<Destination>
  readonly parking: Destination
}

const planOf = (queue: string, { queueType = "quorum", retry }: RetryPolicy): Effect.Effect<Plan, InvalidInput> => {
  const delays = Schedule.isSchedule(retry)
    ? delaysOfSchedule(retry as Schedule.Schedule<unknown>)
    : validate(() =>
        Array.isArray(retry)
          ? retry.map((delay, index) => checkMillis(`${FIELD}[${index}]`, delay))
          : refuse(FIELD, "must be a list of delays or a Schedule")
      )
  return Effect.flatMap(delays, (millis) =>
    validate(() => {
      checkChoice("onFailure.queueType", queueType, ["quorum", "classic"])
      if (queue.startsWith("amq.")) refuse(FIELD, "needs a queue with a name of your own, not a server-named one")
      const whole = millis.map((delay) => checkInteger(FIELD, Math.round(delay), 0, MAX_TTL_MILLIS))
      if (new Set(whole).size > MAX_DISTINCT_DELAYS)
        refuse(FIELD, `must have at most ${MAX_DISTINCT_DELAYS} different delays`)
      const named = (name: string, table: Table) => ({
        name: checkName("queue (with its retry suffix)", name),
        arguments: table
      })
      return {
        waits: whole.map((delay) =>
          named(format.waitingQueueOf(queue, delay), format.waitingArguments(queueType, queue, delay))
        ),
        parking: named(format.parkingQueueOf(queue), format.parkingArguments(queueType))
      }
    })
  )
}

/** The broker drops a message whose `x-death` shows it expiring in a circle, which is just what a retry does. */
const foreignDeaths = (deaths: FieldValue | undefined, queue: string): FieldValue | undefined => {
  if (!Array.isArray(deaths)) return deaths
  const isOwn = (death: unknown) =>
    isTable(death) &&
    typeof death.queue === "string" &&
    (death.queue.startsWith(`${queue}.retry.`) || (death.queue === queue && death.reason !== "rejected"))
  const kept = (deaths as ReadonlyArray<FieldValue>).filter((death) => !isOwn(death))
  return kept.length > 0 ? kept : undefined
}

export class Retrier {
  private readonly plans = new WeakMap<RetryPolicy, Plan>()
  private readonly declared = new Set<string>()

  constructor(
    private readonly session: Session,
    private readonly queue: string
  ) {}

  /** Checks a policy and declares its queues. */
  prepare(policy: RetryPolicy): Effect.Effect<Plan, RequestError> {
    const known = this.plans.get(policy)
    if (known !== undefined) return Effect.succeed(known)
    return planOf(this.queue, policy).pipe(
      Effect.tap(() => (this.declared.size === 0 ? this.requireQueue : Effect.void)),
      Effect.tap(({ parking, waits }) =>
        Effect.forEach([...waits, parking], (each) =>
          Effect.suspend(() => (this.declared.has(each.name) ? Effect.void : this.declare(each)))
        )
      ),
      Effect.tap((plan) => void this.plans.set(policy, plan))
    )
  }

  /** Succeeds, with the name of the queue, once the copy is confirmed. The caller then acks the original. */
  move(
    delivery: QueueDelivery,
    policy: RetryPolicy,
    failure: { readonly summary: string; readonly isFinal: boolean }
  ): Effect.Effect<string, PublishError | RequestError> {
    return Effect.gen(this, function* () {
      const { parking, waits } = yield* this.prepare(policy)
      const destination = (failure.isFinal ? undefined : waits[delivery.attempt - 1]) ?? parking
      const publisher = yield* sharedPublisher(this.session)
      const publish = publisher.publish(
        this.copyOf(delivery, destination.name, destination === parking, failure.summary)
      )
      yield* Effect.catchTag(publish, "PublishReturned", () => Effect.zipRight(this.declare(destination), publish))
      return destination.name
    })
  }

  /** A misspelt name must not leave durable queues behind. */
  private get requireQueue(): Effect.Effect<unknown, RequestError> {
    const check = sharedAdmin(this.session).checkQueue({ name: this.queue, declaration: undefined })
    return Effect.catchIf(
      check,
      (error) => error._tag === "ChannelClosed" && error.reason !== "NotFound",
      () => Effect.void
    )
  }

  private declare({ arguments: table, name }: Destination): Effect.Effect<void, RequestError> {
    const declaration = { name, durable: true, exclusive: false, autoDelete: false, arguments: table }
    return Effect.map(sharedAdmin(this.session).declareQueue(declaration), () => void this.declared.add(name))
  }

  /** What would expire the copy, route it elsewhere or have it refused moves into headers. */
  private copyOf(delivery: QueueDelivery, destination: string, isParked: boolean, summary: string): Message {
    const { headers, userId } = delivery
    const isOwnUser = userId === this.session.latest.agreement.username
    return {
      ...delivery.properties,
      routingKey: destination,
      body: delivery.bodyAsReceived,
      expiration: undefined,
      userId: isOwnUser ? userId : undefined,
      headers: mergeTables(headers, {
        CC: undefined,
        "x-delivery-count": undefined,
        "x-acquired-count": undefined,
        "x-death": foreignDeaths(headers["x-death"], this.queue),
        [format.RETRY_QUEUE]: this.queue,
        [format.RETRY_COUNT]: delivery.attempt,
        [format.RETRY_EXCHANGE]: delivery.exchange,
        [format.RETRY_ROUTING_KEY]: delivery.routingKey,
        [format.RETRY_ERROR]: summary,
        [format.RETRY_PARKED_AT]: isParked ? new Date(this.session.background.now()) : undefined,
        [format.RETRY_EXPIRATION]: delivery.expiration,
        [format.RETRY_USER_ID]: (isOwnUser ? undefined : userId) ?? headers[format.RETRY_USER_ID],
        [format.RETRY_CC]: headers.CC ?? headers[format.RETRY_CC]
      })
    }
  }
}
