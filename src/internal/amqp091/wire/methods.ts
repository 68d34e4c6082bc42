/** Every method of AMQP 0-9-1 with RabbitMQ's extensions. Fields are listed in wire order. */
import type { Table } from "../../data/table.js"

interface FieldTypes {
  bit: boolean
  octet: number
  short: number
  long: number
  longlong: number
  shortstr: string
  longstr: Uint8Array
  table: Table
}

export type FieldType = keyof FieldTypes

interface Definition<Fields> {
  readonly classId: number
  readonly methodId: number
  readonly fields: Fields
}

const method = <const Fields extends Record<string, FieldType>>(
  classId: number,
  methodId: number,
  fields: Fields
): Definition<Fields> => ({ classId, methodId, fields })

const tuning = { channelMax: "short", frameMax: "long", heartbeat: "short" } as const
const closing = { replyCode: "short", replyText: "shortstr", classId: "short", methodId: "short" } as const
const route = { exchange: "shortstr", routingKey: "shortstr" } as const
const exchangeBinding = {
  reserved: "short",
  destination: "shortstr",
  source: "shortstr",
  routingKey: "shortstr",
  noWait: "bit",
  arguments: "table"
} as const

const table = {
  "connection.start": method(10, 10, {
    versionMajor: "octet",
    versionMinor: "octet",
    serverProperties: "table",
    mechanisms: "longstr",
    locales: "longstr"
  }),
  "connection.start-ok": method(10, 11, {
    clientProperties: "table",
    mechanism: "shortstr",
    response: "longstr",
    locale: "shortstr"
  }),
  "connection.secure": method(10, 20, { challenge: "longstr" }),
  "connection.secure-ok": method(10, 21, { response: "longstr" }),
  "connection.tune": method(10, 30, tuning),
  "connection.tune-ok": method(10, 31, tuning),
  "connection.open": method(10, 40, { virtualHost: "shortstr", reserved: "shortstr", reservedFlag: "bit" }),
  "connection.open-ok": method(10, 41, { reserved: "shortstr" }),
  "connection.close": method(10, 50, closing),
  "connection.close-ok": method(10, 51, {}),
  "connection.blocked": method(10, 60, { reason: "shortstr" }),
  "connection.unblocked": method(10, 61, {}),
  "connection.update-secret": method(10, 70, { newSecret: "longstr", reason: "shortstr" }),
  "connection.update-secret-ok": method(10, 71, {}),

  "channel.open": method(20, 10, { reserved: "shortstr" }),
  "channel.open-ok": method(20, 11, { reserved: "longstr" }),
  "channel.flow": method(20, 20, { active: "bit" }),
  "channel.flow-ok": method(20, 21, { active: "bit" }),
  "channel.close": method(20, 40, closing),
  "channel.close-ok": method(20, 41, {}),

  "exchange.declare": method(40, 10, {
    reserved: "short",
    exchange: "shortstr",
    type: "shortstr",
    passive: "bit",
    durable: "bit",
    autoDelete: "bit",
    internal: "bit",
    noWait: "bit",
    arguments: "table"
  }),
  "exchange.declare-ok": method(40, 11, {}),
  "exchange.delete": method(40, 20, { reserved: "short", exchange: "shortstr", ifUnused: "bit", noWait: "bit" }),
  "exchange.delete-ok": method(40, 21, {}),
  "exchange.bind": method(40, 30, exchangeBinding),
  "exchange.bind-ok": method(40, 31, {}),
  "exchange.unbind": method(40, 40, exchangeBinding),
  "exchange.unbind-ok": method(40, 51, {}),

  "queue.declare": method(50, 10, {
    reserved: "short",
    queue: "shortstr",
    passive: "bit",
    durable: "bit",
    exclusive: "bit",
    autoDelete: "bit",
    noWait: "bit",
    arguments: "table"
  }),
  "queue.declare-ok": method(50, 11, { queue: "shortstr", messageCount: "long", consumerCount: "long" }),
  "queue.bind": method(50, 20, { reserved: "short", queue: "shortstr", ...route, noWait: "bit", arguments: "table" }),
  "queue.bind-ok": method(50, 21, {}),
  "queue.purge": method(50, 30, { reserved: "short", queue: "shortstr", noWait: "bit" }),
  "queue.purge-ok": method(50, 31, { messageCount: "long" }),
  "queue.delete": method(50, 40, {
    reserved: "short",
    queue: "shortstr",
    ifUnused: "bit",
    ifEmpty: "bit",
    noWait: "bit"
  }),
  "queue.delete-ok": method(50, 41, { messageCount: "long" }),
  "queue.unbind": method(50, 50, { reserved: "short", queue: "shortstr", ...route, arguments: "table" }),
  "queue.unbind-ok": method(50, 51, {}),

  "basic.qos": method(60, 10, { prefetchSize: "long", prefetchCount: "short", global: "bit" }),
  "basic.qos-ok": method(60, 11, {}),
  "basic.consume": method(60, 20, {
    reserved: "short",
    queue: "shortstr",
    consumerTag: "shortstr",
    noLocal: "bit",
    noAck: "bit",
    exclusive: "bit",
    noWait: "bit",
    arguments: "table"
  }),
  "basic.consume-ok": method(60, 21, { consumerTag: "shortstr" }),
  "basic.cancel": method(60, 30, { consumerTag: "shortstr", noWait: "bit" }),
  "basic.cancel-ok": method(60, 31, { consumerTag: "shortstr" }),
  "basic.publish": method(60, 40, { reserved: "short", ...route, mandatory: "bit", immediate: "bit" }),
  "basic.return": method(60, 50, { replyCode: "short", replyText: "shortstr", ...route }),
  "basic.deliver": method(60, 60, { consumerTag: "shortstr", deliveryTag: "longlong", redelivered: "bit", ...route }),
  "basic.get": method(60, 70, { reserved: "short", queue: "shortstr", noAck: "bit" }),
  "basic.get-ok": method(60, 71, { deliveryTag: "longlong", redelivered: "bit", ...route, messageCount: "long" }),
  "basic.get-empty": method(60, 72, { reserved: "shortstr" }),
  "basic.ack": method(60, 80, { deliveryTag: "longlong", multiple: "bit" }),
  "basic.reject": method(60, 90, { deliveryTag: "longlong", requeue: "bit" }),
  "basic.recover-async": method(60, 100, { requeue: "bit" }),
  "basic.recover": method(60, 110, { requeue: "bit" }),
  "basic.recover-ok": method(60, 111, {}),
  "basic.nack": method(60, 120, { deliveryTag: "longlong", multiple: "bit", requeue: "bit" }),

  "confirm.select": method(85, 10, { noWait: "bit" }),
  "confirm.select-ok": method(85, 11, {}),

  "tx.select": method(90, 10, {}),
  "tx.select-ok": method(90, 11, {}),
  "tx.commit": method(90, 20, {}),
  "tx.commit-ok": method(90, 21, {}),
  "tx.rollback": method(90, 30, {}),
  "tx.rollback-ok": method(90, 31, {})
}

export type MethodName = keyof typeof table

type FieldsOf<Name extends MethodName> = (typeof table)[Name]["fields"]

/** A method's decoded fields. */
export type Arguments<Name extends MethodName> = {
  readonly [Field in keyof FieldsOf<Name>]: FieldTypes[FieldsOf<Name>[Field] & FieldType]
}

/** A method's fields, for sending. One that is left out is zero, false or empty. */
export type PartialArguments<Name extends MethodName> = {
  readonly [Field in keyof Arguments<Name>]?: Arguments<Name>[Field] | undefined
}

export const methods: Readonly<Record<MethodName, Definition<Readonly<Record<string, FieldType>>>>> = table

const namesById: ReadonlyMap<number, MethodName> = new Map(
  Object.entries(table).map(([name, { classId, methodId }]) => [classId * 0x10000 + methodId, name as MethodName])
)

export const methodName = (classId: number, methodId: number): MethodName | undefined =>
  namesById.get(classId * 0x10000 + methodId)
