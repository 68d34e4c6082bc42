import { describe, expect, it } from "vitest"
import { type Binding, queueType, TopologyRecord } from "../../../../src/internal/amqp091/state/topologyRecord.js"

const queue = { name: "q", durable: true, exclusive: false, autoDelete: false, arguments: {} }

const binding = (source: string, destination: string, rest: Partial<Binding> = {}): Binding => ({
  source,
  destination,
  destinationKind: "queue",
  routingKey: "k",
  arguments: {},
  ...rest
})
const toExchange = (source: string, destination: string) =>
  binding(source, destination, { destinationKind: "exchange" })

/** Exchanges whose name starts with "auto" delete themselves. */
const recordOf = (exchanges: Array<string>, ...bindings: Array<Binding>): TopologyRecord => {
  const record = new TopologyRecord()
  for (const name of exchanges) {
    const autoDelete = name.startsWith("auto")
    record.declareExchange({ name, type: "topic", durable: true, autoDelete, internal: false, arguments: {} })
  }
  record.declareQueue("q", queue)
  for (const each of bindings) record.bind(each)
  return record
}

describe("TopologyRecord", () => {
  it("keeps one object for a queue that is declared again", () => {
    const record = recordOf([])
    const first = record.queues.get("q")!
    expect(record.declareQueue("q", { ...queue, arguments: { "x-queue-type": "quorum" } })).toBe(first)
    expect(queueType(first)).toBe("quorum")
  })

  it("takes bindings for the same whatever the order of their arguments", () => {
    const first = binding("e", "q", { arguments: { a: 1, b: 2n } })
    const second = binding("e", "q", { arguments: { b: 2n, a: 1 } })
    const record = recordOf(["e"], first, second)
    expect(record.bindings()).toEqual([first])
    expect(record.hasBinding(first)).toBe(true)
    record.unbind(second)
    expect(record.bindings()).toEqual([])
    expect(record.hasBinding(first)).toBe(false)
  })

  it("keeps apart bindings that differ in any part", () => {
    const bindings = [
      binding("e", "q"),
      binding("f", "q"),
      binding("e", "r"),
      toExchange("e", "q"),
      binding("e", "q", { routingKey: "other" }),
      binding("e", "q", { arguments: { a: 1 } }),
      binding("e", "q", { arguments: { a: "1" } })
    ]
    expect(recordOf([], ...bindings).bindings()).toHaveLength(bindings.length)
  })

  it("forgets the bindings of a deleted queue, and not those of an exchange of that name", () => {
    const record = recordOf(["e"], binding("e", "q"), toExchange("e", "q"))
    record.deleteQueue("q")
    expect(record.queues.size).toBe(0)
    expect(record.bindings()).toEqual([toExchange("e", "q")])
  })

  it("forgets the bindings from and to a deleted exchange", () => {
    const record = recordOf(["e", "f"], binding("e", "q"), toExchange("f", "e"), binding("f", "q"))
    record.deleteExchange("e")
    expect([...record.exchanges.keys()]).toEqual(["f"])
    expect(record.bindings()).toEqual([binding("f", "q")])
  })

  it("forgets an auto-delete exchange with its last binding, and no sooner", () => {
    const record = recordOf(["auto", "auto-unused"], binding("auto", "q"), binding("auto", "r"))
    record.unbind(binding("auto-unused", "q"))
    record.unbind(binding("auto", "q"))
    expect(record.exchanges.size).toBe(2)
    record.unbind(binding("auto", "r"))
    expect([...record.exchanges.keys()]).toEqual(["auto-unused"])
  })

  it("follows auto-deletion from a queue's last consumer up a chain of exchanges", () => {
    const chain = [binding("auto-1", "t"), toExchange("auto-2", "auto-1"), toExchange("e", "auto-2")]
    const record = recordOf(["auto-1", "auto-2", "e"], ...chain)
    record.declareQueue("t", { ...queue, name: "t", autoDelete: true })
    record.lastConsumerLeft("q")
    record.lastConsumerLeft("t")
    expect([[...record.queues.keys()], [...record.exchanges.keys()], record.bindings()]).toEqual([["q"], ["e"], []])
  })

  it("deletes auto-delete exchanges that are bound in a ring", () => {
    const record = recordOf(["auto-1", "auto-2"], toExchange("auto-1", "auto-2"), toExchange("auto-2", "auto-1"))
    record.deleteExchange("auto-1")
    expect([record.exchanges.size, record.bindings()]).toEqual([0, []])
  })

  it.each(["new", "old"])("keeps a queue's bindings and their auto-delete source when old is renamed to %s", (name) => {
    const record = recordOf(["auto"], binding("auto", "old"))
    const renamed = record.declareQueue("old", { ...queue, name: "" })
    record.renameQueue(renamed, name)
    expect(renamed.name).toBe(name)
    expect([...record.queues.keys()]).toEqual(["q", name])
    expect(record.bindings()).toEqual([binding("auto", name)])
    expect(record.exchanges.has("auto")).toBe(true)
  })
})
