/**
 * The synchronous methods of one raw channel. Replies carry no id and come in order, so a request that
 * has been sent keeps its place until its reply has come, even if its caller has left.
 */
import * as Effect from "effect/Effect"
import { type InvalidInput, RequestTimeout } from "../../../AmqpError.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { type Linked, LinkedList } from "../../data/linkedList.js"
import type { Background, Cancel } from "../../effect/time.js"
import { awaitCallback, type Resume } from "../../effect/waiting.js"
import type { Closed } from "../../errors/closed.js"
import { refuse, validate } from "../../errors/validate.js"
import { encodeMethod, type Frame } from "../wire/methodCodec.js"
import type { MethodName, PartialArguments } from "../wire/methods.js"
import { isAckTimeout } from "./closeErrors.js"

/** The channel closed for a reason of its own. The request can be sent again on another. */
export class Discarded {
  readonly _tag = "Discarded"
  constructor(
    readonly closed: Closed,
    /** Whether it was on its way when this client closed the channel, so that the broker still carries it out. */
    readonly mayTakeEffect = false
  ) {}
}

/** For a request that is not sent again: the close that discarded it, or else its own error. */
export const causeOf = <E>(error: E | Discarded): E | Closed => (error instanceof Discarded ? error.closed : error)

export type CallError = Closed | Discarded | RequestTimeout | InvalidInput

export type RequestName = { [Name in MethodName]: `${Name}-ok` extends MethodName ? Name : never }[MethodName]

export type Reply<Name extends RequestName> = Frame<
  (`${Name}-ok` & MethodName) | (Name extends "basic.get" ? "basic.get-empty" : never)
>

interface Request extends Linked<Request> {
  readonly name: RequestName
  readonly bytes: Uint8Array
  readonly onReply: (reply: never) => unknown
  resume: Resume<never, CallError> | undefined
  isSent: boolean
}

export interface RequestContext {
  readonly channel: number
  readonly frameMax: number
  readonly background: Background
  readonly timeoutMillis: number
  send(frame: Uint8Array): void
  /** Returns whether it has ended the channel. If not, the wait goes on. */
  onOverdue(name: RequestName): boolean
}

const isCauseOf = (closed: Closed, name: RequestName): boolean =>
  closed.method === name || (closed.method === undefined && closed.replyCode !== 0 && !isAckTimeout(closed))

export class Requests {
  /** How many requests may be on the wire at a time. AMQP allows one, but RabbitMQ answers any number in order. */
  depth = 1
  /** The first `sent` are on the wire. */
  private readonly queue = new LinkedList<Request>()
  private sent = 0
  private closed: Closed | undefined = undefined
  private cancelWatch: Cancel | undefined = undefined

  constructor(private readonly context: RequestContext) {}

  /** The methods that are on the wire and have no answer. */
  get unanswered(): Array<RequestName> {
    return this.queue.toArray().flatMap(({ isSent, name }) => (isSent ? [name] : []))
  }

  /** `onReply` runs before the next frame is looked at, whether or not the caller is still waiting. */
  call<Name extends RequestName, A>(
    name: Name,
    args: PartialArguments<Name>,
    onReply: (reply: Reply<Name>) => A
  ): Effect.Effect<A, CallError> {
    return Effect.flatMap(
      validate(() => this.prepare(name, args, onReply)),
      (request) =>
        awaitCallback<A, CallError>(
          (resume) => {
            if (this.closed !== undefined) return resume(Effect.fail(new Discarded(this.closed)))
            request.resume = resume
            this.enqueue(request)
          },
          () => {
            if (request.resume !== undefined && !request.isSent) this.queue.remove(request)
            request.resume = undefined
          }
        )
    )
  }

  /** A request that nobody waits for. Its arguments must be valid. */
  post<Name extends RequestName>(name: Name, args: PartialArguments<Name>, onReply: () => void): void {
    if (this.closed === undefined) this.enqueue(this.prepare(name, args, onReply))
  }

  receive(frame: Frame): void {
    const request = this.queue.first
    const isReply =
      request !== undefined &&
      (frame.name === `${request.name}-ok` || (frame.name === "basic.get-empty" && request.name === "basic.get"))
    if (!isReply) throw new ProtocolError(`${frame.name} was not expected on channel ${frame.channel}`)
    this.cancelWatch?.()
    this.queue.remove(request)
    this.sent--
    this.sendWaiting()
    if (this.queue.first !== undefined) this.watch(this.queue.first)
    try {
      this.answer(request, Effect.succeed(request.onReply(frame as never) as never))
    } catch (error) {
      // The raw connection is about to end over this reply, and `fail` must find the caller.
      this.queue.append(request)
      throw error
    }
  }

  fail(closed: Closed): void {
    this.closed = closed
    this.cancelWatch?.()
    const { first } = this.queue
    for (const request of this.queue.toArray()) {
      this.queue.remove(request)
      const isAffected = request === first && (closed._tag === "ConnectionClosed" || isCauseOf(closed, request.name))
      this.answer(
        request,
        Effect.fail(
          isAffected
            ? closed
            : new Discarded(closed, request.isSent && (closed.replyCode === 0 || closed._tag === "ConnectionClosed"))
        )
      )
    }
  }

  private prepare<Name extends RequestName>(
    name: Name,
    args: PartialArguments<Name>,
    onReply: Request["onReply"]
  ): Request {
    const { channel, frameMax } = this.context
    const bytes = encodeMethod(channel, name, args)
    if (bytes.length > frameMax) {
      const field = name === "connection.update-secret" ? "secret" : "arguments"
      refuse(field, `must fit one frame of ${frameMax} bytes, but ${name} takes ${bytes.length}`)
    }
    return { name, bytes, onReply, resume: undefined, isSent: false, previous: undefined, next: undefined }
  }

  private answer(request: Request, result: Effect.Effect<never, CallError>): void {
    const resume = request.resume
    request.resume = undefined
    resume?.(result)
  }

  private enqueue(request: Request): void {
    this.queue.append(request)
    this.sendWaiting()
    if (this.queue.size === 1) this.watch(request)
  }

  private sendWaiting(): void {
    for (let request = this.queue.first; request !== undefined && this.sent < this.depth; request = request.next) {
      if (request.isSent) continue
      request.isSent = true
      this.sent++
      this.context.send(request.bytes)
    }
  }

  private watch(request: Request): void {
    const { background, timeoutMillis } = this.context
    this.cancelWatch = background.after(timeoutMillis, () => {
      this.answer(request, Effect.fail(new RequestTimeout({ operation: request.name, timeoutMillis })))
      if (!this.context.onOverdue(request.name)) this.watch(request)
    })
  }
}
