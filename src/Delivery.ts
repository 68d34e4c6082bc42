/**
 * Messages that come from the broker. Their properties sit flat on them.
 *
 * @module
 */
export type { Delivery, Received, RequeueOptions } from "./internal/consuming/delivery.js"
export type { Status } from "./internal/state/AckLedger.js"
