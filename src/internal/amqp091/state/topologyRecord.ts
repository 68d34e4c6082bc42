/**
 * What a connection has declared and not removed since, for replay on its next raw connection.
 * It follows the broker's own rules for auto-deletion, as far as this connection can see, so it stays as small as
 * the live topology.
 */
import { ByteWriter } from "../../bytes/byteWriter.js"
import { type Table, Typed } from "../../data/table.js"
import { writeTable } from "../wire/encodeTable.js"

export interface ExchangeDeclaration {
  readonly name: string
  readonly type: string
  readonly durable: boolean
  readonly autoDelete: boolean
  readonly internal: boolean
  readonly arguments: Table
}

export interface QueueDeclaration {
  /** Empty for a server-named queue. */
  readonly name: string
  readonly durable: boolean
  readonly exclusive: boolean
  readonly autoDelete: boolean
  readonly arguments: Table
}

/** A queue's current name. Handles and consumers share the record's object, and so follow a renaming. */
export interface QueueRef {
  name: string
  readonly declaration: QueueDeclaration | undefined
}

export interface RecordedQueue extends QueueRef {
  declaration: QueueDeclaration
  /** When this connection last did something that keeps the queue from expiring. */
  usedAt: number
}

export interface Binding {
  readonly source: string
  readonly destination: string
  readonly destinationKind: "queue" | "exchange"
  readonly routingKey: string
  readonly arguments: Table
}

export const queueType = (queue: QueueRef): unknown => queue.declaration?.arguments["x-queue-type"]

/** Unknown for a queue that this connection did not declare. No policy can set it. */
export const isSingleActive = ({ declaration }: QueueRef): boolean | undefined =>
  declaration && declaration.arguments["x-single-active-consumer"] === true

/** For how long the queue may go unused, by its declaration. */
export const expiresOf = ({ declaration }: QueueRef): number => {
  const expires = declaration?.arguments["x-expires"]
  return Number(expires instanceof Typed ? expires.value : (expires ?? Infinity))
}

export const mayBeQuorum = (queue: QueueRef): boolean =>
  queueType(queue) !== "classic" && !queue.declaration?.exclusive && !queue.declaration?.autoDelete

/** The broker compares arguments whatever their order. */
const bindingKey = (binding: Binding): string => {
  const out = new ByteWriter(64)
  const sorted = Object.entries(binding.arguments).sort(([a], [b]) => (a < b ? -1 : 1))
  writeTable(out, "arguments", Object.fromEntries(sorted))
  return JSON.stringify([binding.source, binding.routingKey, out.take().toString("latin1")])
}

const destinationKey = (kind: Binding["destinationKind"], name: string): string => `${kind}:${name}`

const MAX_FORMER_NAMES = 16_384

export class TopologyRecord {
  /** How often a server-named queue has got a new name. */
  renames = 0
  private readonly formerNames = new Map<string, { readonly queue: RecordedQueue; readonly rename: number }>()
  readonly exchanges: Map<string, ExchangeDeclaration> = new Map()
  readonly queues: Map<string, RecordedQueue> = new Map()
  private readonly byDestination = new Map<string, Map<string, Binding>>()
  private readonly bySource = new Map<string, Set<Binding>>()

  bindings(): Array<Binding> {
    return [...this.byDestination.values()].flatMap((bindings) => [...bindings.values()])
  }

  bindingsTo(kind: Binding["destinationKind"], name: string): Array<Binding> {
    return [...(this.byDestination.get(destinationKey(kind, name))?.values() ?? [])]
  }

  hasBinding(binding: Binding): boolean {
    return this.bySource.get(binding.source)?.has(binding) ?? false
  }

  declareExchange(declaration: ExchangeDeclaration): void {
    this.exchanges.set(declaration.name, declaration)
  }

  declareQueue(name: string, declaration: QueueDeclaration): RecordedQueue {
    const queue = this.queues.get(name) ?? { name, declaration, usedAt: 0 }
    queue.declaration = declaration
    this.queues.set(name, queue)
    return queue
  }

  /** A declaration, a check, a get and a consumer count as use. A publish does not. */
  noteUse(name: string, now: number): void {
    const queue = this.queues.get(name)
    if (queue !== undefined) queue.usedAt = now
  }

  forgetExpired(now: number, consumed: ReadonlySet<string>): void {
    for (const queue of [...this.queues.values()]) {
      if (now - queue.usedAt >= expiresOf(queue) && !consumed.has(queue.name)) this.deleteQueue(queue.name)
    }
  }

  renameQueue(queue: RecordedQueue, name: string): void {
    if (name === queue.name) return
    const bindings = this.bindingsTo("queue", queue.name)
    for (const binding of bindings) this.bind({ ...binding, destination: name })
    this.deleteQueue(queue.name)
    this.formerNames.set(queue.name, { queue, rename: this.renames++ })
    if (this.formerNames.size > MAX_FORMER_NAMES) this.formerNames.delete(this.formerNames.keys().next().value!)
    queue.name = name
    this.queues.set(name, queue)
  }

  /** What a queue that had this name when `renames` was `since` is called now. */
  currentName(name: string, since: number): string {
    const former = this.formerNames.get(name)
    return former !== undefined && former.rename >= since ? former.queue.name : name
  }

  bind(binding: Binding): void {
    const destination = destinationKey(binding.destinationKind, binding.destination)
    const bindings = this.byDestination.get(destination) ?? new Map<string, Binding>()
    const key = bindingKey(binding)
    if (bindings.has(key)) return
    this.byDestination.set(destination, bindings.set(key, binding))
    this.bySource.set(binding.source, (this.bySource.get(binding.source) ?? new Set<Binding>()).add(binding))
  }

  unbind(binding: Binding): void {
    const destination = destinationKey(binding.destinationKind, binding.destination)
    const bindings = this.byDestination.get(destination)
    const key = bindingKey(binding)
    const recorded = bindings?.get(key)
    if (bindings === undefined || recorded === undefined) return
    bindings.delete(key)
    if (bindings.size === 0) this.byDestination.delete(destination)

    const siblings = this.bySource.get(binding.source)!
    siblings.delete(recorded)
    if (siblings.size > 0) return
    this.bySource.delete(binding.source)
    if (this.exchanges.get(binding.source)?.autoDelete) this.deleteExchange(binding.source)
  }

  deleteQueue(name: string): void {
    this.queues.delete(name)
    for (const binding of this.bindingsTo("queue", name)) this.unbind(binding)
  }

  deleteExchange(name: string): void {
    this.exchanges.delete(name)
    for (const binding of [...(this.bySource.get(name) ?? []), ...this.bindingsTo("exchange", name)]) {
      this.unbind(binding)
    }
  }

  /** The connection's last consumer of the queue has ended for good. */
  lastConsumerLeft(name: string): void {
    if (this.queues.get(name)?.declaration.autoDelete) this.deleteQueue(name)
  }
}
