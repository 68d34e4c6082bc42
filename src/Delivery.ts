/**
 * Messages that come from the broker. Their properties sit flat on them.
 *
 * @module
 */
export type { Delivery, RequeueOptions } from "./internal/amqp091/consuming/delivery.js"
export type { Received } from "./internal/message/received.js"
export type { Status } from "./internal/amqp091/state/ackLedger.js"
