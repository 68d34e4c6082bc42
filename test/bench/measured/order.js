/** The typed workloads' value, whose JSON fills a body exactly, and its schema. */

export const orderSchema = (Schema) =>
  Schema.Struct({
    id: Schema.String,
    customer: Schema.String,
    total: Schema.Number,
    paid: Schema.Boolean,
    lines: Schema.Array(Schema.Struct({ sku: Schema.String, quantity: Schema.Number })),
    note: Schema.String
  })

export const sampleOrder = (size) => {
  const lines = [
    { sku: "book-1", quantity: 2 },
    { sku: "pen-7", quantity: 10 }
  ]
  const order = { id: "order-1024", customer: "customer-7", total: 42.5, paid: true, lines, note: "" }
  const room = size - JSON.stringify(order).length
  if (room < 0) throw new Error(`a typed body needs ${size - room} bytes or more`)
  return { ...order, note: "a".repeat(room) }
}
