/** What the handshakes of both protocols have in common. */
import type { Mechanism } from "./url.js"

/** 0 means that a side sets no limit. */
export const lesser = (ours: number, theirs: number): number => (theirs === 0 ? ours : Math.min(ours, theirs))

/** The answer for every SASL mechanism but AMQPLAIN, whose answer is an AMQP 0-9-1 table. */
export const saslResponse = (mechanism: Mechanism, username: string, password: string): Uint8Array =>
  Buffer.from(mechanism === "PLAIN" ? `\0${username}\0${password}` : "")
