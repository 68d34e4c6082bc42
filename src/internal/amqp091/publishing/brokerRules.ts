/** The rules for a message that the broker would enforce by closing the channel. */
import type { Table } from "../../data/table.js"
import { refuse } from "../../errors/validate.js"
import { MAX_TTL_MILLIS } from "../wire/protocol.js"

export const DIRECT_REPLY_TO = "amq.rabbitmq.reply-to"
export const checkExpiration = (expiration: string | number): void => {
  if (!/^\d+$/.test(String(expiration)) || Number(expiration) > MAX_TTL_MILLIS) {
    refuse("expiration", `must be a whole number of milliseconds, from 0 to ${MAX_TTL_MILLIS}`)
  }
}

export const checkRoutingHeaders = ({ BCC, CC }: Table): void => {
  if (CC !== undefined && !Array.isArray(CC)) refuse("headers.CC", "must be an array of routing keys")
  if (BCC !== undefined && !Array.isArray(BCC)) refuse("headers.BCC", "must be an array of routing keys")
}
