/** The options of a stream connection. */
import { checkInteger } from "../../bytes/codecErrors.js"
import { checkChoice, checkCount, checkText, refuse } from "../../errors/validate.js"
import type { ConnectOptions, ReconnectOptions } from "../../reconnect/options.js"
import { type ConnectSettings, connectSettingsOf } from "../../reconnect/settings.js"
import { STREAM } from "../../transport/pipe.js"
import type { Mechanism } from "../../transport/url.js"
import type { Target } from "../raw/handshake.js"
import type { NodeAddress } from "../wire/commands.js"
import type { StringMap } from "../wire/fields.js"
import { IDS_PER_SOCKET } from "../wire/protocol.js"

/** Where and how to connect. An option wins over the same setting in a URL. */
export interface StreamConnectionOptions extends ConnectOptions {
  /**
   * What to do with the addresses that the nodes of a cluster advertise, when a stream is not on the node that a URL
   * leads to. Following one sends the credentials there. With `"ignore"`, or where a function gives `undefined`, only
   * the URLs are dialled. Default `"follow"`.
   */
  readonly advertisedAddress?: "follow" | "ignore" | ((advertised: NodeAddress) => NodeAddress | undefined) | undefined
  /** Added to the properties that the client announces. */
  readonly clientProperties?: Readonly<Record<string, string>> | undefined
  /** The largest frame to send, which limits a message's size. The broker's value applies if it is lower. By default that alone. */
  readonly frameMax?: number | undefined
  /** The largest chunk to take into memory, in bytes. Default 512 MiB. A sub-entry may unpack to this, and to 64 MiB at most. */
  readonly maxMessageSize?: number | undefined
  /** The most publishers, or consumers, that share a socket. Each partition counts. Default 256. */
  readonly maxPerSocket?: number | undefined
  /** With `false`, a lost connection stays closed. */
  readonly recovery?: boolean | StreamRecoveryOptions | undefined
}

/** How a lost connection is brought back. */
export interface StreamRecoveryOptions extends ReconnectOptions {
  /** With `false`, the streams that this connection has declared are not declared again. Default `true`. */
  readonly topology?: boolean | undefined
}

export interface Settings extends ConnectSettings<Target> {
  readonly mapAddress: (advertised: NodeAddress) => NodeAddress | undefined
  readonly maxMessageSize: number
  readonly maxPerSocket: number
  readonly recoversTopology: boolean
}

const MAX_SIZE = 512 * 1024 * 1024

/** The answer to AMQPLAIN is an AMQP 0-9-1 table. */
const isSpoken = (mechanism: Mechanism): boolean => mechanism !== "AMQPLAIN"

const clientPropertiesOf = ({ clientProperties = {}, name }: StreamConnectionOptions): StringMap => {
  const given = { ...clientProperties, ...(name !== undefined && { connection_name: checkText("name", name) }) }
  for (const [key, value] of Object.entries(given))
    checkText(`clientProperties.${checkText("clientProperties", key)}`, value)
  return { product: "effect-rabbitmq", platform: `Node.js ${process.version}`, ...given }
}

const mapAddressOf = ({ advertisedAddress = "follow" }: StreamConnectionOptions): Settings["mapAddress"] => {
  if (typeof advertisedAddress === "function") return advertisedAddress
  return checkChoice("advertisedAddress", advertisedAddress, ["follow", "ignore"]) === "follow"
    ? (node) => node
    : () => undefined
}

/** Throws `InvalidInput`. */
export const settingsOf = (options: StreamConnectionOptions): Settings => {
  const clientProperties = clientPropertiesOf(options)
  const maxMessageSize = checkCount("maxMessageSize", options.maxMessageSize ?? MAX_SIZE, 2 * MAX_SIZE)
  const { topology = true } = typeof options.recovery === "object" ? options.recovery : {}
  return {
    ...connectSettingsOf(options, STREAM, (host, address) => ({
      ...host,
      mechanisms: host.mechanisms.some(isSpoken)
        ? host.mechanisms.filter(isSpoken)
        : refuse("mechanism", "cannot be AMQPLAIN for the stream protocol. Use PLAIN"),
      clientProperties,
      maxMessageSize,
      frameMax: checkInteger("frameMax", (options.frameMax ?? address.frameMax) || MAX_SIZE, 4096, MAX_SIZE)
    })),
    mapAddress: mapAddressOf(options),
    maxMessageSize,
    maxPerSocket: checkCount("maxPerSocket", options.maxPerSocket ?? IDS_PER_SOCKET, IDS_PER_SOCKET),
    recoversTopology: checkChoice("recovery.topology", topology, [true, false])
  }
}
