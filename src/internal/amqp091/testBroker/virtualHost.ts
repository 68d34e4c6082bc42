/** The exchanges and queues, the rules for making and removing them, and the way of a message between them. */
import type { Table } from "../../data/table.js"
import type { Background } from "../../effect/time.js"
import type { Arguments } from "../wire/methods.js"
import { type Binding, Exchange, sameBinding } from "./exchange.js"
import { type Message, routingKeys } from "./message.js"
import { Queue, type QueueHost } from "./queue.js"
import { checkRedeclaration, readQueueSettings } from "./queueSettings.js"
import { preconditionFailed, Refusal, resource } from "./refusal.js"

/** Stands for a connection, which may own exclusive queues. */
export type Owner = object

export interface BindingRequest {
  readonly source: string
  readonly kind: "queue" | "exchange"
  readonly destination: string
  readonly routingKey: string
  readonly arguments: Table
}

interface DeclaredQueue {
  readonly queue: Queue
  readonly declaration: Arguments<"queue.declare">
  readonly owner: Owner | undefined
}

const builtInExchanges = {
  "amq.direct": "direct",
  "amq.fanout": "fanout",
  "amq.topic": "topic",
  "amq.headers": "headers",
  "amq.match": "headers"
}

export const notFound = (kind: "queue" | "exchange", name: string): Refusal =>
  new Refusal("NOT_FOUND", `no ${resource(kind, name)}`)

const locked = (name: string): Refusal =>
  new Refusal(
    "RESOURCE_LOCKED",
    `cannot obtain exclusive access to locked ${resource("queue", name)}. It could be originally declared on another ` +
      "connection or the exclusive property value does not match that of the original declaration."
  )

const isReserved = (name: string): boolean => name.startsWith("amq.")

const checkNotReserved = (kind: "queue" | "exchange", name: string): void => {
  if (isReserved(name)) throw new Refusal("ACCESS_REFUSED", `${kind} name '${name}' contains reserved prefix 'amq.*'`)
}

const checkNotDefault = (exchange: string): void => {
  if (exchange === "") throw new Refusal("ACCESS_REFUSED", "operation not permitted on the default exchange")
}

export class VirtualHost implements QueueHost {
  /** The consumers of direct replies, by their address. */
  readonly replyAddresses: Map<string, (message: Message) => void> = new Map()

  private readonly exchanges = new Map<string, Exchange>()
  private readonly queues = new Map<string, DeclaredQueue>()
  private namesGiven = 0

  constructor(readonly background: Background) {
    for (const [name, type] of Object.entries(builtInExchanges)) {
      const declaration = { type, durable: true, autoDelete: false, internal: false, arguments: {} }
      this.exchanges.set(name, new Exchange(name, declaration))
    }
  }

  /** Counted and not random, so that every run of a test sees the same names. */
  newName(prefix: string): string {
    return `${prefix}${++this.namesGiven}`
  }

  allQueues(): Array<Queue> {
    return Array.from(this.queues.values(), ({ queue }) => queue)
  }

  exchange(name: string): Exchange {
    const exchange = this.exchanges.get(name)
    if (exchange === undefined) throw notFound("exchange", name)
    return exchange
  }

  queue(name: string, user: Owner): Queue {
    const queue = this.findQueue(name, user)
    if (queue === undefined) throw notFound("queue", name)
    return queue
  }

  declareExchange(args: Arguments<"exchange.declare">): void {
    const name = args.exchange
    checkNotDefault(name)
    if (args.passive) return void this.exchange(name)
    const declared = new Exchange(name, args)
    const current = this.exchanges.get(name)
    if (current !== undefined) return current.checkRedeclaration(args)
    checkNotReserved("exchange", name)
    this.exchanges.set(name, declared)
  }

  deleteExchange({ exchange: name, ifUnused }: Arguments<"exchange.delete">): void {
    checkNotDefault(name)
    const subject = resource("exchange", name)
    if (isReserved(name)) throw new Refusal("ACCESS_REFUSED", `deletion of system ${subject} not allowed`)
    const exchange = this.exchanges.get(name)
    if (exchange === undefined) return
    if (ifUnused && exchange.bindings.length > 0) throw preconditionFailed(`${subject} in use`)
    this.removeExchange(exchange)
  }

  declareQueue(declaration: Arguments<"queue.declare">, user: Owner): Queue {
    const queue = declaration.passive ? this.queue(declaration.queue, user) : this.ensureQueue(declaration, user)
    queue.touch()
    return queue
  }

  /** Returns the number of ready messages that it held. */
  deleteQueue({ ifEmpty, ifUnused, queue: name }: Arguments<"queue.delete">, user: Owner): number {
    const queue = this.findQueue(name, user)
    if (queue === undefined) return 0
    const subject = resource("queue", name)
    if (queue.settings.isQuorum && (ifUnused || ifEmpty)) {
      throw new Refusal(
        "NOT_IMPLEMENTED",
        `cannot delete ${subject}. queue.delete operations with ${ifUnused ? "if-unused" : "if-empty"} flag set ` +
          "are not supported by quorum queues"
      )
    }
    const count = queue.ready.size
    if (ifEmpty && count > 0) throw preconditionFailed(`${subject} not empty`)
    if (ifUnused && queue.consumerCount > 0) throw preconditionFailed(`${subject} in use`)
    this.removeQueue(queue)
    return count
  }

  removeQueue(queue: Queue): void {
    this.queues.delete(queue.name)
    this.removeBindingsTo(queue)
    queue.destroy()
  }

  removeQueuesOf(user: Owner): void {
    for (const { owner, queue } of this.queues.values()) if (owner === user) this.removeQueue(queue)
  }

  bind(request: BindingRequest, user: Owner): void {
    const destination = this.findDestination(request, user)
    const source = this.exchange(request.source)
    if (destination === undefined) throw notFound(request.kind, request.destination)
    source.bind({ ...request, destination })
  }

  /** It is no error if the binding, or either of its ends, is missing. */
  unbind(request: BindingRequest, user: Owner): void {
    const destination = this.findDestination(request, user)
    const source = this.exchanges.get(request.source)
    if (source === undefined || destination === undefined) return
    this.removeBindings(source, (binding) => sameBinding(binding, { ...request, destination }))
  }

  /** Each queue once, however many ways lead to it. */
  route(message: Message): ReadonlyArray<Queue> {
    const reached = new Set<Queue | Exchange>()
    const follow = (name: string): void => {
      const targets =
        name === "" ? routingKeys(message).map((key) => this.queues.get(key)?.queue) : [this.exchanges.get(name)]
      for (const target of targets) if (target !== undefined) reached.add(target)
    }
    follow(message.exchange)
    // A set's iterator also visits what is added on the way, and visits nothing twice: cycles end by themselves.
    for (const node of reached) {
      if (node instanceof Queue) continue
      const destinations = node.destinations(message)
      for (const destination of destinations) reached.add(destination)
      if (destinations.length === 0 && node.alternate !== undefined) follow(node.alternate)
    }
    return [...reached].filter((node) => node instanceof Queue)
  }

  private findQueue(name: string, user: Owner): Queue | undefined {
    const found = this.queues.get(name)
    if (found?.owner !== undefined && found.owner !== user) throw locked(name)
    return found?.queue
  }

  private findDestination({ destination, kind, source }: BindingRequest, user: Owner): Queue | Exchange | undefined {
    checkNotDefault(source)
    if (kind === "queue") return this.findQueue(destination, user)
    checkNotDefault(destination)
    return this.exchanges.get(destination)
  }

  private ensureQueue(declaration: Arguments<"queue.declare">, user: Owner): Queue {
    checkNotReserved("queue", declaration.queue)
    const name = declaration.queue || this.newName("amq.gen-")
    const owner = declaration.exclusive ? user : undefined
    const current = this.queues.get(name)
    if (current === undefined) {
      const queue = new Queue(name, readQueueSettings(name, declaration), this)
      this.queues.set(name, { queue, declaration, owner })
      return queue
    }
    if (current.owner !== owner) throw locked(name)
    checkRedeclaration(name, declaration, current.declaration)
    return current.queue
  }

  private removeExchange(exchange: Exchange): void {
    this.exchanges.delete(exchange.name)
    this.removeBindingsTo(exchange)
  }

  private removeBindingsTo(destination: Queue | Exchange): void {
    for (const source of this.exchanges.values()) {
      this.removeBindings(source, (binding) => binding.destination === destination)
    }
  }

  /** An auto-delete exchange goes with its last binding, but stays if it never had one. */
  private removeBindings(source: Exchange, isRemoved: (binding: Binding) => boolean): void {
    if (!source.bindings.some(isRemoved)) return
    source.bindings = source.bindings.filter((binding) => !isRemoved(binding))
    if (source.declaration.autoDelete && source.bindings.length === 0) this.removeExchange(source)
  }
}
