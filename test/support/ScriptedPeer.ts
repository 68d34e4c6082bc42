/**
 * A loopback server that plays a broker, for what a real one will not do. Left alone, it completes the handshake,
 * answers each synchronous method with its -ok, confirms publishes and echoes heartbeats. It routes and stores nothing.
 */
import { Effect, type Scope } from "effect"
import { once } from "node:events"
import { type AddressInfo, createServer, type Socket } from "node:net"
import type { MethodName } from "../../src/internal/amqp091/wire/methods.js"
import { type Greeting, PeerConnection, type Received } from "./PeerConnection.js"

export type { PeerConnection, PeerMessage, Received } from "./PeerConnection.js"

/** Replaces the default answer, which `connection.answer(frame)` still gives. An empty handler withholds it. */
export type Handler<Name extends MethodName> = (frame: Received<Name>, connection: PeerConnection) => void

export interface PeerOptions extends Greeting {
  readonly on?: { readonly [Name in MethodName]?: Handler<Name> }
}

const LOOPBACK = "127.0.0.1"

export class ScriptedPeer {
  /** Every method received, on all connections, in order. */
  readonly frames: Array<Received> = []
  /** Open or closed, oldest first. */
  readonly connections: Array<PeerConnection> = []

  private boundPort = 0
  private readonly server = createServer({ noDelay: true }, (socket) => this.accept(socket))
  private readonly handlers: Map<string, unknown>
  private readonly oneOffs: Array<{ readonly name: MethodName; readonly handler: unknown }> = []
  private readonly byName = new Map<MethodName, { readonly frames: Array<Received>; taken: number }>()
  private readonly watchers = new Set<() => void>()

  private constructor(private readonly options: PeerOptions) {
    this.handlers = new Map(Object.entries(options.on ?? {}))
  }

  /** Closing the scope drops every connection, and dies if the client sent garbage or a handler threw. */
  static make(options: PeerOptions = {}): Effect.Effect<ScriptedPeer, never, Scope.Scope> {
    return Effect.acquireRelease(
      Effect.promise(() => ScriptedPeer.start(options)),
      (peer) => Effect.promise(() => peer.stop())
    )
  }

  static async start(options: PeerOptions = {}): Promise<ScriptedPeer> {
    const peer = new ScriptedPeer(options)
    await once(peer.server.listen(0, LOOPBACK), "listening")
    peer.boundPort = (peer.server.address() as AddressInfo).port
    return peer
  }

  get port(): number {
    return this.boundPort
  }

  get url(): string {
    return `amqp://${LOOPBACK}:${this.port}`
  }

  /** The newest connection. */
  get connection(): PeerConnection {
    const newest = this.connections.at(-1)
    if (newest === undefined) throw new Error("No client has connected to the scripted peer yet")
    return newest
  }

  /** Handles a method from now on. The result restores the default answer. */
  on<Name extends MethodName>(name: Name, handler: Handler<Name>): () => void {
    this.handlers.set(name, handler)
    return () => void this.handlers.delete(name)
  }

  /** Handles one occurrence of a method, ahead of `on`. Several calls queue up. */
  once<Name extends MethodName>(name: Name, handler: Handler<Name>): void {
    this.oneOffs.push({ name, handler })
  }

  received<Name extends MethodName>(name: Name): Array<Received<Name>> {
    return [...this.log(name).frames] as Array<Received<Name>>
  }

  /** The oldest frame of that name that `next` has not returned yet, so it does not matter which comes first. */
  next<Name extends MethodName>(name: Name): Effect.Effect<Received<Name>> {
    const log = this.log(name)
    return Effect.suspend(() =>
      log.taken < log.frames.length
        ? Effect.succeed(log.frames[log.taken++] as Received<Name>)
        : Effect.flatMap(
            this.until(() => log.taken < log.frames.length),
            () => this.next(name)
          )
    )
  }

  /** Waits for a condition, which is tried after each frame, heartbeat, new connection and close. */
  until(condition: () => boolean): Effect.Effect<void> {
    return Effect.async<void>((resume) => {
      const watcher = (): void => {
        const error = this.connections.find((connection) => connection.error !== undefined)?.error
        if (error === undefined && !condition()) return
        this.watchers.delete(watcher)
        resume(error === undefined ? Effect.void : Effect.die(error))
      }
      this.watchers.add(watcher)
      watcher()
      return Effect.sync(() => void this.watchers.delete(watcher))
    })
  }

  /** Closes every connection at once. New ones are still accepted. */
  drop(): void {
    for (const connection of this.connections) connection.drop()
  }

  async stop(): Promise<void> {
    this.drop()
    await new Promise((resolve) => this.server.close(resolve))
    for (const { error } of this.connections) {
      if (error !== undefined) throw new Error("The scripted peer failed", { cause: error })
    }
  }

  private log(name: MethodName): { readonly frames: Array<Received>; taken: number } {
    const log = this.byName.get(name) ?? { frames: [], taken: 0 }
    this.byName.set(name, log)
    return log
  }

  private accept(socket: Socket): void {
    const listener = { frame: (frame: Received) => this.handle(frame), change: () => this.notify() }
    this.connections.push(new PeerConnection(this.connections.length + 1, socket, this.options, listener))
    this.notify()
  }

  private handle(frame: Received): void {
    this.frames.push(frame)
    this.log(frame.name).frames.push(frame)
    const index = this.oneOffs.findIndex(({ name }) => name === frame.name)
    const handler = index >= 0 ? this.oneOffs.splice(index, 1)[0]?.handler : this.handlers.get(frame.name)
    if (handler === undefined) frame.connection.answer(frame)
    else (handler as Handler<MethodName>)(frame, frame.connection)
    this.notify()
  }

  private notify(): void {
    for (const watcher of [...this.watchers]) watcher()
  }
}
