/** Checks the options that only an AMQP 0-9-1 connection has. */
import { ByteWriter } from "../../bytes/byteWriter.js"
import { mergeTables, type Table } from "../../data/table.js"
import { checkChoice, checkCount, checkInteger, checkText } from "../../errors/validate.js"
import type { Host } from "../../reconnect/connector.js"
import { type ConnectSettings, connectSettingsOf } from "../../reconnect/settings.js"
import { AMQP } from "../../transport/pipe.js"
import type { Target } from "../raw/handshake.js"
import { writeTable } from "../wire/encodeTable.js"
import { MAX_FRAME_SIZE, MAX_MESSAGE_SIZE, MIN_FRAME_SIZE } from "../wire/protocol.js"
import type { ConnectionOptions, Filters } from "./options.js"

export interface Candidate extends Target, Host {}

export interface Settings extends ConnectSettings<Candidate> {
  readonly sharesSocket: boolean
  readonly filters: Filters
  readonly maxMessageSize: number
}

const DEFAULT_FRAME_MAX = 131_072
const MAX_SHORT = 0xffff
const none = (): boolean => false

const clientPropertiesOf = ({ clientProperties, name }: ConnectionOptions): Table => {
  writeTable(new ByteWriter(256), "clientProperties", clientProperties ?? {})
  return mergeTables({ product: "effect-rabbitmq", platform: `Node.js ${process.version}` }, clientProperties, {
    ...(name !== undefined && { connection_name: checkText("name", name) }),
    capabilities: {
      publisher_confirms: true,
      exchange_exchange_bindings: true,
      "basic.nack": true,
      consumer_cancel_notify: true,
      "connection.blocked": true,
      authentication_failure_close: true
    }
  })
}

/** Throws `InvalidInput`. */
export const settingsOf = (options: ConnectionOptions): Settings => {
  const clientProperties = clientPropertiesOf(options)
  const maxMessageSize = checkCount("maxMessageSize", options.maxMessageSize ?? MAX_MESSAGE_SIZE, MAX_MESSAGE_SIZE)
  const shared = connectSettingsOf(options, AMQP, (host, address): Candidate => {
    const frameMax = options.frameMax ?? address.frameMax ?? DEFAULT_FRAME_MAX
    const channelMax = options.channelMax ?? address.channelMax ?? MAX_SHORT
    return {
      ...host,
      clientProperties,
      maxMessageSize,
      frameMax: frameMax === 0 ? MAX_FRAME_SIZE : checkInteger("frameMax", frameMax, MIN_FRAME_SIZE, MAX_FRAME_SIZE),
      channelMax: channelMax === 0 ? MAX_SHORT : checkCount("channelMax", channelMax, MAX_SHORT)
    }
  })
  const { topology = true } = typeof options.recovery === "object" ? options.recovery : {}
  return {
    ...shared,
    maxMessageSize,
    sharesSocket:
      checkChoice("publishSocket", options.publishSocket ?? "separate", ["separate", "shared"]) === "shared",
    filters: topology === true ? {} : topology || { exchanges: none, queues: none, bindings: none }
  }
}
