/** A pipe over any of Effect's `Socket`s. */
import * as Cause from "effect/Cause"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import { findUnderlying, isSocketClose, readSocket, type Socket, socketWriter } from "#effect/platform"
import type { ConnectionFailed } from "../../AmqpError.js"
import type { Underlying } from "../effect/platformTypes.js"
import { waitAtMost } from "../effect/time.js"
import { Latch, Signal } from "../effect/waiting.js"
import { rootOf, scrub } from "../errors/secrets.js"
import { connectFailure } from "./connectFailure.js"
import type { Dial, Endpoint, Pipe, PipeListener } from "./pipe.js"

export type OpenSocket = (endpoint: Endpoint) => Effect.Effect<Socket, unknown, Scope.Scope>

/** For a socket that goes on reading while the pipe is paused. */
const MAX_HELD_BYTES = 256 * 1024 * 1024

/** How long a scope waits for the finalizers of the socket. */
const CLOSE_MILLIS = 5000

class SocketPipe implements Pipe {
  private underlying: Underlying | undefined = undefined
  private hasRead = false
  private held: Array<Uint8Array> = []
  private heldBytes = 0
  private done: ((isWritten: boolean) => void) | undefined = undefined
  private isPaused = false
  private isOver = false
  private readonly resumed = new Signal()

  constructor(
    private readonly listener: PipeListener,
    private readonly outgoing: Queue.Queue<Uint8Array>,
    private readonly destroyed: Latch
  ) {}

  write(chunks: ReadonlyArray<Uint8Array>, done: (isWritten: boolean) => void): void {
    if (this.isOver) return queueMicrotask(() => done(false))
    this.done = done
    // A copy, since a Socket does not tell when it is done with a buffer.
    Queue.unsafeOffer(this.outgoing, Buffer.concat(chunks))
  }

  pause(): void {
    this.isPaused = true
    this.underlying?.pause?.()
  }

  resume(): void {
    this.isPaused = false
    queueMicrotask(() => {
      this.release(() => !this.isPaused)
      if (!this.isPaused) this.underlying?.resume?.()
      this.resumed.notify()
    })
  }

  destroy(): void {
    if (this.isOver) return
    this.isOver = true
    this.destroyed.open()
    queueMicrotask(() => this.settle(false))
  }

  /** Runs until the socket ends or fails. */
  run(socket: Socket, onOpen: Effect.Effect<void>): Effect.Effect<void, unknown, Scope.Scope> {
    return Effect.flatMap(socketWriter(socket), (write) => {
      const writeNext = Queue.take(this.outgoing).pipe(
        Effect.flatMap(write),
        Effect.map(() => this.settle(!this.isOver))
      )
      const whenReading = this.resumed.until(() => !this.isPaused)
      return Effect.raceFirst(
        readSocket(socket, { onOpen, onChunk: this.onChunk, whenReading }),
        Effect.forever(writeNext)
      )
    })
  }

  /** A Socket closes gracefully, which leaves it open for as long as the peer does not read or answer. */
  abort(): void {
    // By now the Socket has taken its own listener off, but `destroy` without an error emits none.
    this.underlying?.destroy?.()
    this.underlying?.terminate?.()
  }

  end(error: unknown): void {
    this.release(() => true)
    const wasOver = this.isOver
    this.isOver = true
    if (!wasOver) this.listener.onEnd(error)
    this.settle(false)
  }

  /** The work is done here and not in the returned effect, since those run concurrently and lose the order. */
  private readonly onChunk = (chunk: Uint8Array): Effect.Effect<void, Error> | undefined => {
    if (this.isOver) return
    // A copy, since a Socket may use its buffer again.
    const copy = Buffer.from(chunk)
    if (this.isPaused || this.held.length > 0) {
      this.held.push(copy)
      this.heldBytes += copy.length
      if (this.heldBytes > MAX_HELD_BYTES) {
        return Effect.fail(new Error(`the socket cannot be paused, and over ${MAX_HELD_BYTES} bytes wait to be read`))
      }
    } else this.listener.onData(copy)
    if (this.hasRead) return
    this.hasRead = true
    return Effect.map(findUnderlying, (underlying) => this.adopt(underlying))
  }

  private adopt(underlying: Underlying | undefined): void {
    this.underlying = underlying
    underlying?.setNoDelay?.(true)
    // Blobs are read asynchronously, so a small message could overtake a large one.
    if (underlying?.binaryType === "blob") underlying.binaryType = "arraybuffer"
    if (this.isPaused) underlying?.pause?.()
  }

  private release(mayGoOn: () => boolean): void {
    let count = 0
    while (count < this.held.length && !this.isOver && mayGoOn()) {
      const chunk = this.held[count++]!
      this.heldBytes -= chunk.length
      this.listener.onData(chunk)
    }
    this.held = this.isOver ? [] : this.held.slice(count)
  }

  private settle(isWritten: boolean): void {
    const done = this.done
    this.done = undefined
    done?.(isWritten)
  }
}

/** The original may hold the socket, and with it a key or a URL's token. */
const plainError = (error: unknown): Error => {
  const { code, message } = rootOf(error)
  const closed = isSocketClose(error) ? "ECONNRESET" : undefined
  return Object.assign(new Error(scrub(message)), { code: code ?? closed })
}

export const dialSocket =
  (open: OpenSocket): Dial =>
  (endpoint, listener) =>
    Effect.uninterruptibleMask((restore) =>
      Effect.gen(function* () {
        const destroyed = new Latch()
        // The contract of `write` keeps this to one item.
        const pipe = new SocketPipe(listener, yield* Queue.unbounded<Uint8Array>(), destroyed)
        const opened = yield* Deferred.make<Pipe, ConnectionFailed>()

        const finish = (exit: Exit.Exit<void, unknown>): Effect.Effect<void> => {
          const error = Exit.isSuccess(exit) ? undefined : Cause.squash(exit.cause)
          return Effect.map(Deferred.fail(opened, connectFailure(endpoint, error)), (wasDialling) => {
            pipe.abort()
            if (wasDialling) pipe.destroy()
            else pipe.end(error === undefined ? undefined : plainError(error))
          })
        }
        const fiber = yield* Effect.suspend(() => open(endpoint)).pipe(
          Effect.flatMap((socket) => pipe.run(socket, Effect.asVoid(Deferred.succeed(opened, pipe)))),
          Effect.scoped,
          Effect.raceFirst(destroyed.await),
          Effect.exit,
          Effect.flatMap(finish),
          Effect.interruptible,
          Effect.forkDaemon
        )
        const close = Effect.suspend(() => {
          pipe.destroy()
          return waitAtMost(Fiber.await(fiber), CLOSE_MILLIS)
        })
        yield* Effect.addFinalizer(() => close)
        return yield* Effect.onInterrupt(restore(Deferred.await(opened)), () => close)
      })
    )
