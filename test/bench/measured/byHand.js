/** What a peer's user writes for typed bodies. For plain ones, both functions pass the body on. */
import { Buffer } from "node:buffer"
import { orderSchema } from "./order.js"

export const codecByHand = async ({ schema }) => {
  if (schema === undefined) return { encode: (body) => body, decode: (body) => body }
  const Schema = await import(schema === 4 ? "effect4/Schema" : "effect/Schema")
  const Order = orderSchema(Schema)
  const [encode, decode] = [Schema.encodeSync(Order), Schema.decodeUnknownSync(Order)]
  return {
    contentType: "application/json",
    encode: (order) => Buffer.from(JSON.stringify(encode(order))),
    decode: (body) => decode(JSON.parse(Buffer.from(body.buffer, body.byteOffset, body.length).toString()))
  }
}
