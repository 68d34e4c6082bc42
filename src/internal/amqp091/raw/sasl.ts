/** The answers to the broker's SASL mechanisms, with the one that only AMQP 0-9-1 has. */
import { ByteWriter } from "../../bytes/byteWriter.js"
import { saslResponse } from "../../transport/negotiation.js"
import type { Mechanism } from "../../transport/url.js"
import { writeTable } from "../wire/encodeTable.js"

const TABLE_LENGTH_SIZE = 4

export const loginResponse = (mechanism: Mechanism, username: string, password: string): Uint8Array => {
  if (mechanism !== "AMQPLAIN") return saslResponse(mechanism, username, password)
  const out = new ByteWriter(64)
  writeTable(out, "login", { LOGIN: username, PASSWORD: password })
  return out.take().subarray(TABLE_LENGTH_SIZE)
}
