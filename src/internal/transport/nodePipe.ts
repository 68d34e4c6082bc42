/** The built-in transport, straight on `node:net` and `node:tls`. */
import Dns from "node:dns"
import * as Net from "node:net"
import * as Tls from "node:tls"
import * as Effect from "effect/Effect"
import { type ConnectionFailed, InvalidInput } from "../../AmqpError.js"
import { connectFailure, tlsHandshakeFailure } from "./connectFailure.js"
import {
  type AddressChoice,
  describeEndpoint,
  type Dial,
  type Endpoint,
  type Pipe,
  type PipeListener,
  schemesOf
} from "./pipe.js"
import type { TlsOptions } from "./tls/options.js"
import { secureOptions } from "./tls/secureContext.js"

const SLAB_SIZE = 128 * 1024
/** Room for a whole TLS record. Less would split reads for the sake of a few bytes. */
const MIN_READ_SIZE = 16 * 1024
const KEEPALIVE_MILLIS = 60_000
/** Node gives up on each of a host's addresses after 250 ms, which a distant broker can exceed. */
const ADDRESS_ATTEMPT_MILLIS = 1000

/** If the choice allows none of the addresses, all are offered. */
const lookupAmong =
  (choice: AddressChoice): Net.LookupFunction =>
  (host, options, callback) =>
    Dns.lookup(host, { ...options, all: true }, (error, found) => {
      if (error) return callback(error, [])
      choice.known = found.map(({ address }) => address)
      const allowed = found.filter(({ address }) => choice.allows(address))
      const offered = allowed.length > 0 ? allowed : found
      return options.all ? callback(null, offered) : callback(null, offered[0]!.address, offered[0]!.family)
    })

/**
 * Every ending goes through the socket's `close` event. By then libuv and OpenSSL have let go of the chunks, and the
 * event never fires inside one of the pipe's methods.
 */
class NodePipe implements Pipe {
  private readonly socket: Net.Socket
  /** The unused rest of the slab. The listener keeps what was read, so a slab is never filled twice. */
  private space = Buffer.allocUnsafeSlow(SLAB_SIZE)
  private done: ((isWritten: boolean) => void) | undefined = undefined
  private error: unknown = undefined
  private stage: "connecting" | "securing" | "open" = "connecting"
  private isPaused = false
  private isDestroyed = false
  private isClosed = false

  constructor(
    private readonly endpoint: Endpoint,
    secure: Tls.ConnectionOptions | undefined,
    addresses: AddressChoice | undefined,
    private readonly listener: PipeListener,
    private readonly onDialled: (result: Effect.Effect<Pipe, ConnectionFailed>) => void
  ) {
    const options = {
      host: endpoint.host,
      port: endpoint.port,
      ...(addresses && { lookup: lookupAmong(addresses) }),
      autoSelectFamilyAttemptTimeout: Math.max(ADDRESS_ATTEMPT_MILLIS, Net.getDefaultAutoSelectFamilyAttemptTimeout()),
      onread: { buffer: () => this.space, callback: (size: number) => this.onRead(size) }
    }
    const socket = (this.socket = secure === undefined ? Net.connect(options) : Tls.connect({ ...options, ...secure }))
    socket.once("connect", () => {
      this.stage = "securing"
      if (addresses !== undefined) addresses.connected = socket.remoteAddress
      socket.setNoDelay(true).setKeepAlive(true, KEEPALIVE_MILLIS)
    })
    socket.once(secure === undefined ? "connect" : "secureConnect", () => {
      this.stage = "open"
      onDialled(Effect.succeed(this))
    })
    socket.on("error", (error) => this.end(error))
    socket.once("end", () => this.end(undefined))
    socket.once("close", () => this.onClose())
  }

  write(chunks: ReadonlyArray<Uint8Array>, done: (isWritten: boolean) => void): void {
    if (this.isClosed) return process.nextTick(done, false)
    this.done = done
    const socket = this.socket
    if (socket.destroyed) return
    // An empty write makes TLS read, which could call the listener from here.
    let last = chunks.length - 1
    while (last >= 0 && chunks[last]!.length === 0) last--
    if (last < 0) return process.nextTick(this.onWritten)
    if (last === 0) return void socket.write(chunks[0]!, this.onWritten)
    socket.cork()
    for (let index = 0; index < last; index++) socket.write(chunks[index]!)
    socket.write(chunks[last]!, this.onWritten)
    socket.uncork()
  }

  pause(): void {
    this.isPaused = true
    if (!this.socket.destroyed) this.socket.pause()
  }

  resume(): void {
    this.isPaused = false
    if (!this.socket.destroyed) this.socket.resume()
  }

  destroy(): void {
    this.isDestroyed = true
    this.socket.destroy()
  }

  private onRead(size: number): boolean {
    const space = this.space
    this.space = space.length - size < MIN_READ_SIZE ? Buffer.allocUnsafeSlow(SLAB_SIZE) : space.subarray(size)
    this.listener.onData(space.subarray(0, size))
    return !this.isPaused
  }

  private readonly onWritten = (error?: Error | null): void => {
    if (error) this.end(error)
    // Node reports a write that was cancelled by `destroy` as a success.
    else if (!this.socket.destroyed) this.settle(true)
  }

  private settle(isWritten: boolean): void {
    const done = this.done
    this.done = undefined
    done?.(isWritten)
  }

  private end(error: unknown): void {
    this.error ??= error
    this.socket.destroy()
  }

  private onClose(): void {
    this.isClosed = true
    if (this.stage !== "open") {
      const failure = this.stage === "securing" ? tlsHandshakeFailure : connectFailure
      return this.onDialled(Effect.fail(failure(this.endpoint, this.error)))
    }
    // The end comes first, since it carries the reason.
    if (!this.isDestroyed) this.listener.onEnd(this.error)
    this.settle(false)
  }
}

const connect = (
  endpoint: Endpoint,
  secure: Tls.ConnectionOptions | undefined,
  listener: PipeListener,
  addresses: AddressChoice | undefined
): ReturnType<Dial> =>
  Effect.suspend(() => {
    let pipe: NodePipe | undefined
    const destroy = Effect.sync(() => pipe?.destroy())
    const dialled = Effect.async<Pipe, ConnectionFailed>((resume) => {
      try {
        pipe = new NodePipe(endpoint, secure, addresses, listener, resume)
      } catch (error) {
        resume(Effect.fail(connectFailure(endpoint, error)))
      }
    })
    return Effect.tap(dialled, () => Effect.addFinalizer(() => destroy)).pipe(Effect.onInterrupt(() => destroy))
  })

/** Uses TLS if the endpoint asks for it. TLS options for a plain endpoint are refused, never ignored. */
export const dialNode =
  (tls: TlsOptions | undefined): Dial =>
  (endpoint, listener, addresses) => {
    if (endpoint.tls) {
      return Effect.flatMap(secureOptions(endpoint, tls ?? {}), (secure) =>
        connect(endpoint, secure, listener, addresses)
      )
    }
    if (tls === undefined) return connect(endpoint, undefined, listener, addresses)
    const problem = `is given, but ${describeEndpoint(endpoint)} is plain text. Use ${schemesOf(endpoint).tls}://, or leave it out`
    return Effect.fail(new InvalidInput({ field: "tls", problem }))
  }
