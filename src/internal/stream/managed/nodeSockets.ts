/**
 * The sockets of publishers and of consumers, to the nodes that have their streams. The two never share one: the broker
 * stops reading from a socket whose publishers it holds back, and would then read no credit either.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Random from "effect/Random"
import * as Scope from "effect/Scope"
import type { ConnectError, ConnectionClosed } from "../../../AmqpError.js"
import { Lock } from "../../effect/lock.js"
import type { Cancel } from "../../effect/time.js"
import { networkLost } from "../../errors/closed.js"
import { validate } from "../../errors/validate.js"
import type { Opened } from "../../reconnect/connector.js"
import type { Target } from "../raw/handshake.js"
import type { RawConnection } from "../raw/rawConnection.js"
import type { Role } from "../raw/slot.js"
import type { Members, NodeAddress } from "../wire/commands.js"
import type { ManagedConnection } from "./managedConnection.js"
import { nameOfNode } from "./routes.js"

const IDLE_MILLIS = 2000

interface Socket extends Opened<RawConnection> {
  readonly role: Role
  cancelIdleTimer: Cancel | undefined
}

const isOn = (raw: RawConnection, node: NodeAddress): boolean => nameOfNode(raw.negotiated.node) === nameOfNode(node)

export class NodeSockets {
  private readonly sockets = new Set<Socket>()
  /** One for each role and node, so that users who come together share a socket, and a silent node delays no other. */
  private readonly locks = new Map<string, Lock>()
  /** Holds every socket, also one that is still being opened. */
  private readonly scope = Effect.runSync(Scope.make())

  constructor(private readonly connection: ManagedConnection) {}

  get all(): Array<RawConnection> {
    return [...this.sockets].map(({ raw }) => raw)
  }

  /**
   * Calls `use` with a socket that has a free id: to the leader for a publisher, and to a replica or else the leader for
   * a consumer. If none of them can be reached it is to any node, which can pass publishes on.
   */
  withSocket<A>(
    role: Role,
    { leader, replicas }: Members,
    use: (raw: RawConnection) => A
  ): Effect.Effect<A, ConnectError | ConnectionClosed> {
    return Effect.gen(this, function* () {
      const { main, routes } = this.connection
      const isNear = (node: NodeAddress) => Number(this.find(role, node) !== undefined) * 2 + Number(isOn(main, node))
      const readable = [...(yield* Random.shuffle(replicas))].sort((a, b) => isNear(b) - isNear(a))
      const members = [...(role === "consumer" ? readable : []), ...(leader === undefined ? [] : [leader])]
      const isEnough = (node: NodeAddress) =>
        this.find(role, node) !== undefined || routes.recentFailure(node) === undefined
      // A consumer cannot do without a member, so it tries even those that it has just missed.
      const worthTrying = role === "consumer" && !members.some(isEnough) ? members : members.filter(isEnough)
      for (const node of [...worthTrying, undefined]) {
        const used = yield* this.lockOf(role, node).around(
          Effect.map(this.reach(role, node), () => {
            const socket = this.find(role, node)
            return socket && { result: use(socket.raw) }
          })
        )
        if (used !== undefined) return used.result
      }
      return yield* networkLost(new Error("a socket ended as soon as it had been opened"))
    })
  }

  /** Ends them all at once. */
  end(cause: ConnectionClosed): void {
    for (const raw of this.all) raw.end(cause)
    this.connection.background.fork(Scope.close(this.scope, Exit.void))
  }

  private lockOf(role: Role, node: NodeAddress | undefined): Lock {
    const key = `${role} ${node && nameOfNode(node)}`
    if (!this.locks.has(key)) this.locks.set(key, new Lock())
    return this.locks.get(key)!
  }

  private find(role: Role, node: NodeAddress | undefined): Socket | undefined {
    const { maxPerSocket } = this.connection.settings
    return [...this.sockets].find(
      (each) => each.role === role && each.raw.slots.size < maxPerSocket && (node === undefined || isOn(each.raw, node))
    )
  }

  /** Only the dial for any node can fail. A socket that lands on another node is kept for a while, as that may do too. */
  private reach(role: Role, node: NodeAddress | undefined): Effect.Effect<void, ConnectError> {
    const { background, main, routes, settings } = this.connection
    const askedAt = background.now()
    return Effect.gen(this, function* () {
      if (this.find(role, node) !== undefined) return
      if (node === undefined) return yield* this.dial(role, main.target)
      if (routes.hasMissedSince(node, askedAt)) return
      const listed = yield* Effect.orElseSucceed(settings.candidates, () => [])
      const failed = new Map<string, string>()
      for (const target of yield* validate(() => routes.toward(node, listed, main.target))) {
        if (failed.has(nameOfNode(target.endpoint))) continue
        const result = yield* Effect.either(this.dial(role, target))
        if (this.find(role, node) !== undefined) return
        if (result._tag === "Left") failed.set(nameOfNode(target.endpoint), result.left.message)
      }
      const detail = `The node that advertises ${nameOfNode(node)} could not be reached. Check advertisedAddress`
      routes.missed(node, [detail, ...failed.values()].join(". "))
    })
  }

  private dial(role: Role, target: Target): Effect.Effect<void, ConnectError> {
    return Effect.uninterruptibleMask((restore) =>
      restore(this.connection.connect(Effect.succeed([target]))).pipe(
        Scope.extend(this.scope),
        Effect.map((opened) => this.add({ ...opened, role, cancelIdleTimer: undefined }))
      )
    )
  }

  private add(socket: Socket): void {
    const { connection } = this
    const { raw } = socket
    const remove = (): void => {
      this.sockets.delete(socket)
      socket.cancelIdleTimer?.()
      connection.background.fork(socket.release)
    }
    if (raw.closed !== undefined) return remove()
    const isSpare = this.find(socket.role, raw.negotiated.node) !== undefined
    this.sockets.add(socket)
    const closeIfIdle = (): void => {
      if (raw.slots.size > 0) return
      this.sockets.delete(socket)
      connection.background.fork(raw.close)
    }
    raw.onEnd = (closed) => {
      remove()
      connection.socketLost(raw, closed)
    }
    raw.onIdle = () => {
      socket.cancelIdleTimer?.()
      socket.cancelIdleTimer = connection.background.after(IDLE_MILLIS, closeIfIdle)
    }
    if (isSpare) closeIfIdle()
    else raw.onIdle()
  }
}
