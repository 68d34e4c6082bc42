/**
 * Tells which mandatory messages came back, with no header added to them.
 *
 * A return comes before the ack of its message, so it waits here for an ack that covers a message like it. The broker
 * rewrites some properties on the way, so the message with the fewest differences is chosen. Among equal messages the
 * latest is chosen, as the ack may also cover older ones that were routed.
 */
import { isDeepStrictEqual } from "node:util"
import { ByteReader } from "../../bytes/byteReader.js"
import { asBuffer, encodeShortText } from "../../bytes/text.js"
import type { Properties } from "../../data/properties.js"
import { loneSurrogate } from "../../errors/validate.js"
import type { Frame } from "../wire/methodCodec.js"
import { readBodySize, readProperties } from "../wire/properties.js"
import { FRAME_PREFIX_SIZE } from "../wire/protocol.js"
import { DIRECT_REPLY_TO } from "./brokerRules.js"
import type { OutgoingMessage } from "./outgoingMessage.js"

export type Return = Frame<"basic.return">

/** Text with a lone surrogate comes back as other text, for the same bytes. */
const isSameText = (sent: string, got: string): boolean =>
  sent === got || (loneSurrogate.test(sent) && encodeShortText(sent).equals(encodeShortText(got)))

const hasBody = ({ bodyAt, bodySize, buffer, end, segments }: OutgoingMessage, returned: Return): boolean => {
  if (bodySize !== returned.bodySize) return false
  const body = asBuffer(returned.body)
  if (bodyAt < end) return body.equals(buffer.subarray(bodyAt + FRAME_PREFIX_SIZE, end - 1))
  let at = 0
  // A message that has timed out has released its body, so only its size can be compared.
  return (segments ?? []).every((segment) => body.subarray(at, (at += segment.length)).equals(segment))
}

const propertiesOf = ({ bodyAt, buffer, headerAt }: OutgoingMessage): Properties => {
  const input = new ByteReader(buffer.subarray(headerAt + FRAME_PREFIX_SIZE, bodyAt - 1))
  readBodySize(input)
  return readProperties(input)
}

const countDifferences = (sent: object, returned: object): number =>
  [...new Set([...Object.keys(sent), ...Object.keys(returned)])].filter(
    (key) => !isDeepStrictEqual(Reflect.get(sent, key), Reflect.get(returned, key))
  ).length

/** 0 for a message that is like the return in all that the broker leaves alone. */
const distance = (message: OutgoingMessage, returned: Return): number => {
  const { exchange, routingKey } = returned.args
  const isAlike =
    message.mandatory && isSameText(message.routingKey, routingKey) && isSameText(message.exchange, exchange)
  if (!isAlike || !hasBody(message, returned)) return Infinity
  const sent = propertiesOf(message)
  const got = returned.properties
  const replyTo = sent.replyTo === DIRECT_REPLY_TO ? got.replyTo : sent.replyTo
  return (
    countDifferences({ ...sent, headers: 0, replyTo }, { ...got, headers: 0 }) +
    countDifferences({ ...sent.headers, BCC: 0 }, { ...got.headers, BCC: 0 })
  )
}

export class ReturnMatcher {
  private readonly pending: Array<Return> = []

  get size(): number {
    return this.pending.length
  }

  add(returned: Return): void {
    this.pending.push(returned)
  }

  /** Pairs waiting returns with the messages of an ack. `others` are those that are still unanswered. */
  claim(acked: ReadonlyArray<OutgoingMessage>, others: () => Iterable<OutgoingMessage>): Map<OutgoingMessage, Return> {
    const claimed = new Map<OutgoingMessage, Return>()
    for (let index = this.pending.length - 1; index >= 0; index--) {
      const returned = this.pending[index]!
      let best: OutgoingMessage | undefined
      let least = Infinity
      for (let at = acked.length - 1; at >= 0 && least > 0; at--) {
        const candidate = acked[at]!
        const each = claimed.has(candidate) ? Infinity : distance(candidate, returned)
        if (each < least) [best, least] = [candidate, each]
      }
      if (best === undefined || (least > 0 && hasCloser(others(), returned, least))) continue
      claimed.set(best, returned)
      this.pending.splice(index, 1)
    }
    return claimed
  }
}

const hasCloser = (messages: Iterable<OutgoingMessage>, returned: Return, than: number): boolean => {
  for (const message of messages) if (distance(message, returned) < than) return true
  return false
}
