/** The queues through which a failed message goes: those of a retry policy, or the default ones. */
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { delaysOf, LIMIT_EXAMPLE } from "#effect/schedules"
import type { InvalidInput } from "../../../AmqpError.js"
import { checkChoice, checkInteger, checkMillis, checkName, refuse, validate } from "../../errors/validate.js"
import type { QueueDeclaration } from "../state/topologyRecord.js"
import { MAX_TTL_MILLIS } from "../wire/protocol.js"
import type { RetryPolicy } from "./options.js"
import * as format from "./retryFormat.js"

const FIELD = "onFailure.retry"
const MAX_RETRIES = 1000
/** Each takes a queue of its own. */
const MAX_DISTINCT_DELAYS = 64

const delaysOfSchedule = (schedule: Schedule.Schedule<unknown>): Effect.Effect<Array<number>, InvalidInput> =>
  Effect.flatMap(delaysOf(schedule, MAX_RETRIES), (delays) =>
    validate(
      () => delays ?? refuse(FIELD, `must end within ${MAX_RETRIES} retries. Limit it, as with ${LIMIT_EXAMPLE}`)
    )
  )

/** A waiting queue, or with no delay the parking queue. */
export interface Destination {
  readonly name: string
  readonly type: format.RetryQueueType
  readonly delayMillis: number | undefined
}

export interface Plan {
  readonly waits: ReadonlyArray<Destination>
  readonly parking: Destination
}

const repeated = (times: number, seconds: number): Array<number> => Array<number>(times).fill(seconds * 1000)

/** About a day in all. Short waits are repeated, so that a message is handled soon after a short outage has ended. */
const DEFAULT_DELAYS = [...repeated(3, 5), ...repeated(6, 30), ...repeated(6, 300), ...repeated(23, 3600)]

const planOfDelays = (queue: string, type: format.RetryQueueType, delays: ReadonlyArray<number>): Plan => ({
  waits: delays.map((delayMillis) => ({ name: format.waitingQueueOf(queue, delayMillis), type, delayMillis })),
  parking: { name: format.parkingQueueOf(queue), type, delayMillis: undefined }
})

export const defaultPlan = (queue: string, type: format.RetryQueueType = "quorum"): Plan =>
  planOfDelays(queue, type, DEFAULT_DELAYS)

export const planOf = (
  queue: string,
  { queueType = "quorum", retry }: RetryPolicy
): Effect.Effect<Plan, InvalidInput> => {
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
      const whole = millis.map((delay) => checkInteger(FIELD, Math.round(delay), 0, MAX_TTL_MILLIS))
      if (new Set(whole).size > MAX_DISTINCT_DELAYS)
        refuse(FIELD, `must have at most ${MAX_DISTINCT_DELAYS} different delays`)
      return planOfDelays(queue, queueType, whole)
    })
  )
}

/** Throws `InvalidInput` if the broker would not take the name. */
export const declarationOf = (queue: string, { delayMillis, name, type }: Destination): QueueDeclaration => {
  if (queue.startsWith("amq.")) refuse(FIELD, "needs a queue with a name of your own, not a server-named one")
  return {
    name: checkName("queue (with its retry suffix)", name),
    durable: true,
    exclusive: false,
    autoDelete: false,
    arguments:
      delayMillis === undefined ? format.parkingArguments(type) : format.waitingArguments(type, queue, delayMillis)
  }
}
