/** The answers to the broker's SASL mechanisms. AMQPLAIN is left out, as its answer is an AMQP 0-9-1 table. */
import type { Mechanism } from "../../transport/url.js"

export const isSpoken = (mechanism: Mechanism): boolean => mechanism !== "AMQPLAIN"

export const saslResponse = (mechanism: Mechanism, username: string, password: string): Uint8Array =>
  Buffer.from(mechanism === "PLAIN" ? `\0${username}\0${password}` : "")
