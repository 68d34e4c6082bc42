/**
 * From a dial to an open raw connection, under one deadline. Each way in which that fails gets an error that says how
 * to fix it.
 */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { AuthenticationFailed, type ConnectError, type ConnectionClosed, ConnectionFailed } from "../../../AmqpError.js"
import { ProtocolError } from "../../bytes/codecErrors.js"
import { isJwt } from "../../credentials/jwt.js"
import type { Table } from "../../data/table.js"
import type { Background } from "../../effect/time.js"
import { closedByApplication } from "../../errors/closed.js"
import { connectFailure } from "../../transport/connectFailure.js"
import { FrameReader } from "../../transport/frameReader.js"
import { lesser } from "../../transport/negotiation.js"
import { type AddressChoice, describeEndpoint, type Dial } from "../../transport/pipe.js"
import type { Mechanism } from "../../transport/url.js"
import { encodeMethod, type Frame } from "../wire/methodCodec.js"
import type { Arguments } from "../wire/methods.js"
import { Parser } from "../wire/parser.js"
import { FRAME_METHOD, MIN_FRAME_SIZE, PROTOCOL_HEADER } from "../wire/protocol.js"
import { RawConnection, type RawConnectionSettings } from "./rawConnection.js"
import { loginResponse } from "./sasl.js"

export interface Target extends RawConnectionSettings {
  readonly dial: Dial
  readonly addresses?: AddressChoice
  readonly mechanisms: ReadonlyArray<Mechanism>
  readonly clientProperties: Table
  readonly heartbeatSeconds: number
  readonly frameMax: number
  readonly channelMax: number
  readonly maxMessageSize: number
  readonly connectTimeoutMillis: number
}

type Step = "connection.start" | "connection.tune" | "connection.open-ok"

/** The limit on incoming frames until one has been negotiated. */
const HANDSHAKE_FRAME_MAX = 131_072
const ACCESS_REFUSED = 403
const NEWEST_MIN_FRAME_SIZE = 8192

const otherProtocols: Readonly<Record<number, string>> = {
  0x15: "it speaks TLS, so use amqps://",
  0x41: "it wants another version of AMQP than 0-9-1",
  0x48: "it speaks HTTP, so it may be the management port"
}

class Handshake {
  private readonly reader: FrameReader<Frame, Parser>
  private readonly endpoint: string
  private step: Step | "dial" = "dial"
  private offered: ReadonlyArray<string> = []
  private loginSize = 0
  private certainUsername: string | undefined

  constructor(
    private readonly target: Target,
    private readonly username: string,
    private readonly secret: Redacted.Redacted<string>
  ) {
    this.reader = new FrameReader(new Parser(HANDSHAKE_FRAME_MAX, target.maxMessageSize), FRAME_METHOD)
    this.endpoint = describeEndpoint(target.endpoint)
  }

  run(background: Background): Effect.Effect<RawConnection, ConnectError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { target } = this
      const rawConnection = new RawConnection(
        yield* target.dial(target.endpoint, this.reader, target.addresses),
        this.reader,
        target,
        background
      )
      yield* Effect.addFinalizer(() => Effect.sync(() => rawConnection.end(closedByApplication())))
      const started = this.expect(rawConnection, "connection.start")
      yield* Effect.forkScoped(rawConnection.dispatchLoop)

      rawConnection.send(PROTOCOL_HEADER)
      const start = yield* started
      const login = yield* this.login(start)
      rawConnection.send(login)
      const tune = yield* this.expect(rawConnection, "connection.tune")

      const frameMax = lesser(target.frameMax, tune.frameMax)
      const channelMax = lesser(target.channelMax, tune.channelMax)
      const heartbeat = lesser(target.heartbeatSeconds, tune.heartbeat)
      if (frameMax < MIN_FRAME_SIZE) return yield* this.failure("NotAmqp", `it offers frames of ${frameMax} bytes`)
      rawConnection.setNegotiated({
        frameMax,
        channelMax,
        heartbeatSeconds: heartbeat,
        username: this.certainUsername,
        serverProperties: start.serverProperties
      })
      rawConnection.send(encodeMethod(0, "connection.tune-ok", { frameMax, channelMax, heartbeat }))
      rawConnection.send(encodeMethod(0, "connection.open", { virtualHost: target.vhost }))
      yield* this.expect(rawConnection, "connection.open-ok")
      return rawConnection
    })
  }

  timedOut(): ConnectError {
    const waited = `within ${this.target.connectTimeoutMillis} ms`
    if (this.step === "dial") {
      const what = this.target.endpoint.tls ? "TCP and TLS handshakes" : "TCP handshake"
      return this.failure("Timeout", `the ${what} did not end ${waited}. Check the host, the port and the scheme.`)
    }
    if (this.step === "connection.start") {
      return this.failure("Timeout", `no AMQP greeting came ${waited}. Check the port and the scheme.`)
    }
    return this.loginTooLarge() ?? this.failure("Timeout", `the broker did not finish the handshake ${waited}`)
  }

  /** Starts listening within the call, so that no frame is missed, and returns an effect that waits for the frame. */
  private expect<Name extends Step>(
    rawConnection: RawConnection,
    step: Name
  ): Effect.Effect<Arguments<Name>, ConnectError> {
    this.step = step
    let received: Frame | undefined
    rawConnection.onHandshakeFrame = (frame) => {
      if (frame.name !== step || received !== undefined) throw new ProtocolError(`${frame.name} came out of order`)
      received = frame
      if (step === "connection.open-ok") rawConnection.onHandshakeFrame = undefined
      rawConnection.changes.notify()
    }
    return Effect.flatMap(
      rawConnection.changes.until(() => received !== undefined || rawConnection.closed !== undefined),
      () =>
        received ? Effect.succeed(received.args as Arguments<Name>) : Effect.fail(this.explain(rawConnection.closed!))
    )
  }

  private login(start: Arguments<"connection.start">): Effect.Effect<Uint8Array, ConnectError> {
    const { clientProperties, mechanisms } = this.target
    this.offered = Buffer.from(start.mechanisms).toString().split(" ").filter(Boolean)
    const mechanism = mechanisms.find((each) => this.offered.includes(each))
    // RabbitMQ leaves EXTERNAL out on a connection without TLS.
    if (this.offered.length === 0) {
      return this.refusal("the broker offers no mechanism. If it takes only certificates, use amqps:// and give one")
    }
    if (mechanism === undefined) {
      return this.refusal(`the broker offers ${this.offered.join(", ")}, but not ${mechanisms.join(" or ")}`)
    }
    const secret = Redacted.value(this.secret)
    // With a certificate or a token, the broker takes the name from there, by rules that only it knows.
    const isPassword = (mechanism === "PLAIN" || mechanism === "AMQPLAIN") && this.username !== "" && !isJwt(secret)
    this.certainUsername = isPassword ? this.username : undefined
    const response = loginResponse(mechanism, this.username, secret)
    const frame = encodeMethod(0, "connection.start-ok", { clientProperties, mechanism, response, locale: "en_US" })
    this.loginSize = frame.length
    return Effect.succeed(frame)
  }

  private explain(closed: ConnectionClosed): ConnectError {
    const { closedBy, replyCode, replyText } = closed
    if (closedBy === "protocol") {
      const hint = otherProtocols[this.reader.firstByte ?? 0] ?? replyText
      return this.failure("NotAmqp", `the peer does not speak AMQP 0-9-1: ${hint}. Check the port and the scheme.`)
    }
    const reply = closedBy === "broker" ? { replyCode, replyText } : undefined
    if (replyCode === ACCESS_REFUSED && this.step === "connection.tune") return this.refusal(replyText, reply)
    const tooLarge = this.loginTooLarge()
    if (tooLarge !== undefined) return tooLarge
    if (reply !== undefined) {
      return this.failure(/vhost|virtual host/i.test(replyText) ? "VirtualHost" : "Closed", replyText, reply)
    }
    if (this.step === "connection.start") return connectFailure(this.target.endpoint, this.reader.pipeError)
    const isFrameSmall = this.step === "connection.open-ok" && this.target.frameMax < NEWEST_MIN_FRAME_SIZE
    const hint = isFrameSmall
      ? `RabbitMQ 4.1 and later need a frameMax of at least ${NEWEST_MIN_FRAME_SIZE}`
      : "The broker's log may say why"
    return this.failure("Closed", `the handshake was cut short: ${replyText}. ${hint}.`)
  }

  /**
   * The broker closes the socket with no error if the login exceeds its `initial_frame_max`, which it does not
   * announce.
   */
  private loginTooLarge(): AuthenticationFailed | undefined {
    if (this.step !== "connection.tune" || this.loginSize <= MIN_FRAME_SIZE) return undefined
    return this.refusal(
      `the token or password is probably too large for the first frame, which takes ${this.loginSize} bytes. ` +
        `RabbitMQ allows ${MIN_FRAME_SIZE}, and ${NEWEST_MIN_FRAME_SIZE} from 4.1 on. ` +
        "Use a smaller token or fewer clientProperties, or raise the broker's initial_frame_max."
    )
  }

  private refusal(detail: string, reply?: Pick<ConnectionClosed, "replyCode" | "replyText">): AuthenticationFailed {
    return new AuthenticationFailed({ endpoint: this.endpoint, offered: this.offered, detail, ...reply })
  }

  private failure(
    reason: ConnectionFailed["reason"],
    detail: string,
    reply?: Pick<ConnectionClosed, "replyCode" | "replyText">
  ): ConnectionFailed {
    return new ConnectionFailed({ endpoint: this.endpoint, reason, detail, ...reply })
  }
}

/** The scope ends the raw connection at once. For an orderly end, run its `close` first. */
export const openRawConnection = (
  target: Target,
  username: string,
  secret: Redacted.Redacted<string>,
  background: Background
): Effect.Effect<RawConnection, ConnectError, Scope.Scope> =>
  Effect.suspend(() => {
    const handshake = new Handshake(target, username, secret)
    return Effect.timeoutFail(Effect.interruptible(handshake.run(background)), {
      duration: target.connectTimeoutMillis,
      onTimeout: () => handshake.timedOut()
    })
  })
