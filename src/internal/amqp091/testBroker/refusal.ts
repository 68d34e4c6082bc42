/** How the broker says no. Codes and texts are RabbitMQ's, because clients read both. */

const replyCodes = {
  ACCESS_REFUSED: 403,
  NOT_FOUND: 404,
  RESOURCE_LOCKED: 405,
  PRECONDITION_FAILED: 406,
  FRAME_ERROR: 501,
  COMMAND_INVALID: 503,
  CHANNEL_ERROR: 504,
  NOT_ALLOWED: 530,
  NOT_IMPLEMENTED: 540,
  INTERNAL_ERROR: 541
}

const MAX_TEXT_BYTES = 255
const ELLIPSIS = "..."

const shorten = (text: string): string => {
  if (Buffer.byteLength(text) <= MAX_TEXT_BYTES) return text
  // `encodeInto` stops between characters.
  const { read } = new TextEncoder().encodeInto(text, new Uint8Array(MAX_TEXT_BYTES - ELLIPSIS.length))
  return text.slice(0, read) + ELLIPSIS
}

/** Thrown while a method is handled. Its message is the reply text of the close that follows. */
export class Refusal extends Error {
  readonly replyCode: number

  constructor(reason: keyof typeof replyCodes, detail: string) {
    super(shorten(`${reason} - ${detail}`))
    this.replyCode = replyCodes[reason]
  }

  get closesConnection(): boolean {
    return this.replyCode >= 500
  }
}

export const VIRTUAL_HOST = "/"

export const resource = (kind: "queue" | "exchange", name: string): string =>
  `${kind} '${name}' in vhost '${VIRTUAL_HOST}'`

export const preconditionFailed = (detail: string): Refusal => new Refusal("PRECONDITION_FAILED", detail)

export const deprecated = (feature: string): Refusal =>
  new Refusal(
    "INTERNAL_ERROR",
    `Feature \`${feature}\` is deprecated.\nBy default, this feature is not permitted anymore.`
  )

/** For what RabbitMQ would do and this broker cannot: a test must not pass on behaviour that was left out. */
export const unsupported = (feature: string): Refusal => preconditionFailed(`TestBroker does not support ${feature}`)
