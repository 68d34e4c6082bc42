/** The answers to the broker's SASL mechanisms. */
import { ByteWriter } from "../../bytes/byteWriter.js"
import type { Mechanism } from "../../transport/url.js"
import { writeTable } from "../wire/encodeTable.js"

const TABLE_LENGTH_SIZE = 4

export const saslResponse = (mechanism: Mechanism, username: string, password: string): Uint8Array => {
  switch (mechanism) {
    case "PLAIN":
      return Buffer.from(`\0${username}\0${password}`)
    case "AMQPLAIN": {
      const out = new ByteWriter(64)
      writeTable(out, "login", { LOGIN: username, PASSWORD: password })
      return out.take().subarray(TABLE_LENGTH_SIZE)
    }
    case "EXTERNAL":
    case "ANONYMOUS":
      return new Uint8Array(0)
  }
}
