/**
 * From a dial to an open raw connection, under one deadline. Each way in which that fails gets an error that says how
 * to fix it.
 */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { AuthenticationFailed, type ConnectError, type ConnectionClosed, ConnectionFailed } from "../../../AmqpError.js"
import { closedByApplication } from "../../errors/closed.js"
import type { HostSettings } from "../../reconnect/hosts.js"
import { connectFailure } from "../../transport/connectFailure.js"
import { FrameReader } from "../../transport/frameReader.js"
import { lesser, saslResponse } from "../../transport/negotiation.js"
import { type AddressChoice, describeEndpoint } from "../../transport/pipe.js"
import type { Mechanism } from "../../transport/url.js"
import { openVirtualHost, peerProperties, saslAuthenticate, saslHandshake, tuneFrame } from "../wire/commands.js"
import type { StringMap } from "../wire/fields.js"
import { type Frame, Parser } from "../wire/parser.js"
import { CODE, HANDSHAKE_FRAME_MAX } from "../wire/protocol.js"
import { RawConnection } from "./rawConnection.js"

export interface Target extends HostSettings {
  readonly addresses?: AddressChoice
  readonly clientProperties: StringMap
  readonly frameMax: number
  readonly maxMessageSize: number
}

/** A frame starts with its size, and the first is far below 16 MiB. */
const FIRST_BYTE = 0
const MIN_FRAME_MAX = 1024
/** What a SaslAuthenticate frame takes beside the response, at most. */
const LOGIN_OVERHEAD = 32

const otherProtocols: Readonly<Record<number, string>> = {
  0x15: "it speaks TLS, so use rabbitmq-stream+tls://",
  0x41: "it speaks AMQP. The stream port is usually 5552, and needs the plugin rabbitmq_stream",
  0x48: "it speaks HTTP, so it may be the management port"
}

class Handshake {
  private readonly reader: FrameReader<Frame>
  private readonly endpoint: string
  private step: "dial" | "greeting" | "login" | "open" = "dial"
  private offered: ReadonlyArray<string> = []
  private mechanism: Mechanism | undefined = undefined
  private loginSize = 0

  constructor(
    private readonly target: Target,
    private readonly username: string,
    private readonly secret: Redacted.Redacted<string>
  ) {
    this.reader = new FrameReader<Frame>(new Parser(target.maxMessageSize), FIRST_BYTE)
    this.endpoint = describeEndpoint(target.endpoint)
  }

  get run(): Effect.Effect<RawConnection, ConnectError, Scope.Scope> {
    return Effect.gen(this, function* () {
      const { reader, target, username } = this
      const raw = new RawConnection(yield* target.dial(target.endpoint, reader, target.addresses), reader, target)
      yield* Effect.addFinalizer(() => Effect.sync(() => raw.end(closedByApplication())))
      yield* Effect.forkScoped(raw.dispatchLoop)

      this.step = "greeting"
      const serverProperties = (yield* raw.exchange(peerProperties(target.clientProperties))).value ?? {}
      this.step = "login"
      const mechanism = yield* this.logIn(raw)
      yield* raw.changes.until(() => (raw.tune ?? raw.closed) !== undefined)
      if (raw.tune === undefined) return yield* raw.closed!
      const frameMax = lesser(target.frameMax, raw.tune.frameMax)
      const heartbeatSeconds = lesser(target.heartbeatSeconds, raw.tune.heartbeatSeconds)
      if (frameMax < MIN_FRAME_MAX) return yield* this.failure("NotAmqp", `it offers frames of ${frameMax} bytes`)
      raw.send(tuneFrame(frameMax, heartbeatSeconds))

      this.step = "open"
      const { code, value } = yield* raw.exchange(openVirtualHost(target.vhost))
      if (value === undefined) {
        const detail = `virtual host "${target.vhost}" does not exist, is down or is at its limit of connections, or the user has no permissions in it`
        return yield* this.failure("VirtualHost", detail, code)
      }
      const node = {
        host: value.advertised_host ?? target.endpoint.host,
        port: Number(value.advertised_port ?? target.endpoint.port)
      }
      raw.setNegotiated({ serverProperties, mechanism, username, frameMax, heartbeatSeconds, node })
      return raw
    }).pipe(Effect.mapError((error) => (error._tag === "ConnectionClosed" ? this.explain(error) : error)))
  }

  timedOut(): ConnectError {
    const what = {
      dial: this.target.endpoint.tls ? "the TCP and TLS handshakes did not end" : "the TCP handshake did not end",
      greeting: "no answer in the stream protocol came",
      login: "the broker did not finish the handshake",
      open: "the broker did not open the virtual host"
    }[this.step]
    return this.failure(
      "Timeout",
      `${what} within ${this.target.connectTimeoutMillis} ms. Check the host, the port and the scheme.`
    )
  }

  private logIn(raw: RawConnection): Effect.Effect<Mechanism, AuthenticationFailed | ConnectionClosed> {
    return Effect.gen(this, function* () {
      const { mechanisms } = this.target
      const offered = (this.offered = (yield* raw.exchange(saslHandshake())).value ?? [])
      const mechanism = (this.mechanism = mechanisms.find((each) => offered.includes(each)))
      if (mechanism === undefined) {
        return yield* this.refusal(
          `the broker offers ${offered.join(", ") || "no mechanism"}, but not ${mechanisms.join(" or ")}`
        )
      }
      const response = saslResponse(mechanism, this.username, Redacted.value(this.secret))
      this.loginSize = response.length + LOGIN_OVERHEAD
      const { code } = yield* raw.exchange(saslAuthenticate(mechanism, response))
      if (code === CODE.Ok) return mechanism
      const detail =
        code === CODE.LoopbackOnly
          ? "this user may log in only from the broker's own machine"
          : `the broker refused the login with ${mechanism}. Its log says why`
      return yield* this.refusal(detail, code)
    })
  }

  private explain({ closedBy, replyCode, replyText }: ConnectionClosed): ConnectError {
    if (closedBy === "protocol") {
      const hint = otherProtocols[this.reader.firstByte ?? 0] ?? replyText
      return this.failure(
        "NotAmqp",
        `the peer does not speak the stream protocol: ${hint}. Check the port and the scheme.`
      )
    }
    if (this.step === "login" && this.loginSize > HANDSHAKE_FRAME_MAX) {
      return this.refusal(
        `the token or password is probably too large: RabbitMQ allows ${HANDSHAKE_FRAME_MAX} bytes. Use a smaller one`
      )
    }
    if (this.step === "login" && this.mechanism === "EXTERNAL") {
      const hint = "RabbitMQ 3.10 cannot log in by certificate on its stream port: give it a username and a password"
      return this.failure("Closed", `the login with EXTERNAL was cut short. ${hint}.`)
    }
    if (closedBy === "broker") return this.failure("Closed", replyText, replyCode)
    if (this.step === "greeting") return connectFailure(this.target.endpoint, this.reader.pipeError)
    return this.failure("Closed", `the handshake was cut short: ${replyText}. The broker's log may say why.`)
  }

  private refusal(detail: string, replyCode?: number): AuthenticationFailed {
    return new AuthenticationFailed({ endpoint: this.endpoint, offered: this.offered, detail, replyCode })
  }

  private failure(reason: ConnectionFailed["reason"], detail: string, replyCode?: number): ConnectionFailed {
    return new ConnectionFailed({ endpoint: this.endpoint, reason, detail, replyCode })
  }
}

/** The scope ends the raw connection at once. For an orderly end, run its `close` first. */
export const openRawConnection = (
  target: Target,
  username: string,
  secret: Redacted.Redacted<string>
): Effect.Effect<RawConnection, ConnectError, Scope.Scope> =>
  Effect.suspend(() => {
    const handshake = new Handshake(target, username, secret)
    return Effect.timeoutFail(Effect.interruptible(handshake.run), {
      duration: target.connectTimeoutMillis,
      onTimeout: () => handshake.timedOut()
    })
  })
