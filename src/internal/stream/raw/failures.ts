/** What the broker's response codes mean, and which versions have which features. */
import * as Effect from "effect/Effect"
import {
  type ConnectionClosed,
  type Outcome,
  StreamFailed,
  type StreamFailureReason,
  type StreamPublishError,
  type StreamRequestError
} from "../../../AmqpError.js"
import { amendClose } from "../../errors/closed.js"
import { CODE, type CommandName } from "../wire/protocol.js"

const describeRefusal = (code: number, command: CommandName): readonly [StreamFailureReason, string] => {
  switch (code) {
    case CODE.StreamDoesNotExist:
      return ["NotFound", "it does not exist. Declare it first, or check its name and the virtual host"]
    case CODE.AccessRefused:
      return [
        "AccessRefused",
        `the user may not ${command}. ` +
          "Declaring needs the configure permission, publishing needs write, and consuming or a publisher's name needs read"
      ]
    case CODE.PreconditionFailed:
      return ["PreconditionFailed", `the broker refused ${command}. ${PRECONDITIONS[command] ?? "Its log says why"}`]
    case CODE.StreamNotAvailable:
    case CODE.PublisherDoesNotExist:
      return ["Unavailable", "it has no leader, or no replica on the node that was reached"]
    default:
      return ["Unavailable", `the broker answered ${command} with code ${code}. Its log may say why`]
  }
}

const CREATE_PRECONDITION = "It exists with other settings or as another type of queue, or the broker has a disk alarm"

const PRECONDITIONS: Partial<Record<CommandName, string>> = {
  Create: CREATE_PRECONDITION,
  CreateSuperStream: CREATE_PRECONDITION,
  DeclarePublisher: "The broker has a disk alarm, or the publisher's name is in use",
  Subscribe: "All members of a group must read the stream alike: as a partition of its super stream, or by itself"
}

export const refusalOf = (command: CommandName, stream: string, responseCode: number): StreamFailed => {
  const [reason, detail] = describeRefusal(responseCode, command)
  return new StreamFailed({ stream, reason, responseCode, detail })
}

export const failedHere = (stream: string, reason: StreamFailureReason, detail: string): StreamFailed =>
  new StreamFailed({ stream, reason, responseCode: 0, detail })

export const hasReason = (error: StreamRequestError, reason: StreamFailureReason): boolean =>
  error._tag === "StreamFailed" && error.reason === reason

/** A copy of a failure that also tells what became of a message. */
export const withStreamOutcome = (error: StreamFailed | ConnectionClosed, outcome: Outcome): StreamPublishError => {
  if (error._tag === "ConnectionClosed") return amendClose(error, { outcome }) as StreamPublishError
  const { detail, reason, responseCode, stream } = error
  return new StreamFailed({ stream, reason, responseCode, detail, outcome }) as StreamPublishError
}

const FIRST_VERSIONS = {
  "a single active consumer": "3.11",
  statistics: "3.11",
  filtering: "3.13",
  "declaring or deleting a super stream": "3.13",
  "updating a secret": "3.13",
  "today's form of messages": "3.13"
} as const

export type Feature = keyof typeof FIRST_VERSIONS

/** A broker closes the connection over a command that it does not know, so each one that came late is checked first. */
export const supports = (version: string, feature: Feature): boolean =>
  version.localeCompare(FIRST_VERSIONS[feature], "en", { numeric: true }) >= 0

export const unsupported = (version: string, feature: Feature, stream: string): StreamFailed =>
  failedHere(
    stream,
    "Unsupported",
    `${feature} needs RabbitMQ ${FIRST_VERSIONS[feature]} or later, but the broker is ${version}`
  )

export const requireFeature = (version: string, feature: Feature, stream: string): Effect.Effect<void, StreamFailed> =>
  supports(version, feature) ? Effect.void : Effect.fail(unsupported(version, feature, stream))
