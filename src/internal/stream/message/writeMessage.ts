/**
 * A message's properties as AMQP 1.0 sections, in the form in which the broker itself stores a 0-9-1 message. So its
 * 0-9-1 readers get them back. That form changed with RabbitMQ 3.13.
 */
import type { Sections } from "../../amqp10/message.js"
import { isList, typeOf, type Value } from "../../amqp10/values.js"
import { checkInteger, describe } from "../../bytes/codecErrors.js"
import { isTable } from "../../data/table.js"
import { checkChoice, checkText, refuse } from "../../errors/validate.js"
import { checkExpiration } from "../../message/expiration.js"
import { FILTER_VALUE } from "../../message/filterValue.js"
import { timestampOf, toValue } from "./headerValues.js"
import type { StreamEnvelope } from "./streamMessage.js"

const MAX_TTL_MILLIS = 0xffff_ffff

type Entry = readonly [Value, Value]

const symbol = (value: string): Value => ({ type: "symbol", value })

/** A 0-9-1 reader cannot take a longer one. */
const text = (field: string, value: string | undefined): string | null =>
  value === undefined ? null : checkText(field, value)

const mimeText = (field: string, value: string | undefined): Value =>
  value === undefined ? null : symbol(checkText(field, value))

const hasProperties = (message: StreamEnvelope): boolean =>
  (message.headers ??
    message.messageId ??
    message.contentType ??
    message.timestamp ??
    message.correlationId ??
    message.type ??
    message.filterValue ??
    message.contentEncoding ??
    message.persistent ??
    message.priority ??
    message.expiration ??
    message.replyTo ??
    message.userId ??
    message.appId ??
    message.subject ??
    message.to ??
    message.groupId ??
    message.groupSequence ??
    message.replyToGroupId ??
    message.absoluteExpiryTime) !== undefined

const propertiesOf = (message: StreamEnvelope): Array<Value> | undefined => {
  const { absoluteExpiryTime, groupSequence, timestamp, userId } = message
  const fields: Array<Value> = [
    text("messageId", message.messageId),
    userId === undefined ? null : Buffer.from(checkText("userId", userId)),
    text("to", message.to),
    text("subject", message.subject),
    text("replyTo", message.replyTo),
    text("correlationId", message.correlationId),
    mimeText("contentType", message.contentType),
    mimeText("contentEncoding", message.contentEncoding),
    absoluteExpiryTime === undefined ? null : timestampOf("absoluteExpiryTime", absoluteExpiryTime),
    timestamp === undefined ? null : timestampOf("timestamp", timestamp),
    text("groupId", message.groupId) ?? text("appId", message.appId),
    groupSequence === undefined
      ? null
      : { type: "uint", value: checkInteger("groupSequence", groupSequence, 0, 0xffff_ffff) },
    text("replyToGroupId", message.replyToGroupId)
  ]
  while (fields.at(-1) === null) fields.pop()
  return fields.length === 0 ? undefined : fields
}

const sectionsOf = (message: StreamEnvelope, isOldForm: boolean): Sections => {
  const { appId, expiration, filterValue, headers = {}, persistent } = message
  const annotations: Array<Entry> = []
  const application: Array<Entry> = []
  const add = (name: string, value: Value): void => {
    const isNested = isList(value) || typeOf(value) === "map"
    if (name.startsWith("x-") && (isNested || !isOldForm)) annotations.push([symbol(name), value])
    else if (!isNested) application.push([name, value])
    else refuse(`headers.${name}`, 'can hold an array or a table in a stream only if its name starts with "x-"')
  }
  if (!isTable(headers)) refuse("headers", `must be a plain object, but is ${describe(headers)}`)
  for (const name of Object.keys(headers)) {
    if (headers[name] === undefined || (name === FILTER_VALUE && filterValue !== undefined)) continue
    add(checkText("headers (a key)", name), toValue(`headers.${name}`, headers[name]))
  }
  // The broker does not deliver the filter value that travels beside a message.
  if (filterValue !== undefined) add(FILTER_VALUE, checkText("filterValue", filterValue))
  if (message.type !== undefined) add("x-basic-type", checkText("type", message.type))

  if (persistent !== undefined) checkChoice("persistent", persistent, [true, false])
  const priority: Value =
    message.priority === undefined
      ? null
      : { type: "ubyte", value: checkInteger("priority", message.priority, 0, 0xff) }
  const ttl = expiration === undefined ? undefined : Number(checkExpiration(expiration, MAX_TTL_MILLIS))
  let header: Array<Value> | undefined
  if (isOldForm) {
    if (appId !== undefined) add("x-basic-app-id", checkText("appId", appId))
    if (persistent !== undefined)
      annotations.push([symbol("x-basic-delivery-mode"), { type: "ubyte", value: persistent ? 2 : 1 }])
    if (priority !== null) annotations.push([symbol("x-basic-priority"), priority])
    if (ttl !== undefined) annotations.push([symbol("x-basic-expiration"), String(ttl)])
  } else if ((persistent ?? priority ?? ttl) !== undefined) {
    header = [persistent ?? true, priority, ttl === undefined ? null : { type: "uint", value: ttl }]
  }
  return {
    header,
    messageAnnotations: annotations.length === 0 ? undefined : annotations,
    properties: propertiesOf(message),
    applicationProperties: application.length === 0 ? undefined : application
  }
}

/** The sections before the body, or nothing for a message that has only a body. Throws `InvalidInput` or `EncodeError`. */
export const envelopeSections = (message: StreamEnvelope, isOldForm: boolean): Sections | undefined =>
  hasProperties(message) ? sectionsOf(message, isOldForm) : undefined
