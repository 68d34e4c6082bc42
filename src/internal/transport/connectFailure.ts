/** What a socket's error means to someone who is trying to connect. */
import { ConnectionFailed, type TlsProblem } from "../../AmqpError.js"
import { rootOf, scrub, textAt } from "../errors/secrets.js"
import { describeEndpoint, type Endpoint, type Schemes, schemesOf } from "./pipe.js"

type Diagnosis = Pick<ConnectionFailed, "reason" | "tls" | "detail">

const tls = (problem: TlsProblem, detail: string): Diagnosis => ({ reason: "Tls", tls: problem, detail })

const HANG_UP = /ECONNRESET|ECONNABORTED|EPIPE/
const usePlain = ({ plain, tls, tlsPort }: Schemes): string =>
  `Use ${plain}:// with this port, or ${tls}:// with the TLS port (usually ${tlsPort})`
const GIVE_CERTIFICATE = "Give tls.cert and tls.key, or tls.pkcs12"

/** The first pattern that matches the error's code or, for an error of OpenSSL, its reason, decides. */
const diagnoses: ReadonlyArray<readonly [RegExp, (said: string, schemes: Schemes) => Diagnosis]> = [
  [
    /ECONNREFUSED/,
    () => ({
      reason: "Refused",
      detail: "the connection was refused. Check that the broker is running, and listens on this host and port"
    })
  ],
  [
    /ENOTFOUND|^EAI_/,
    (said) => ({ reason: "Unreachable", detail: `the host name did not resolve (${said}). Check it, and the DNS` })
  ],
  [
    /ETIMEDOUT|TIMEOUT/,
    () => ({
      reason: "Timeout",
      detail: "the host did not answer in time. Check the host and the port, and that no firewall drops the traffic"
    })
  ],
  [
    /ALERT_CERTIFICATE_REQUIRED/,
    () => tls("ClientCertificateRequired", `the broker requires a client certificate. ${GIVE_CERTIFICATE}`)
  ],
  [
    // TLS 1.2 has no alert of its own for a missing certificate.
    /ALERT_HANDSHAKE_FAILURE/,
    () =>
      tls(
        "ClientCertificateRequired",
        `the broker ended the TLS handshake, most likely for want of a client certificate. ${GIVE_CERTIFICATE}. ` +
          "If you did, check the broker's log and its cipher suites"
      )
  ],
  [
    /ALERT_CERTIFICATE_EXPIRED/,
    () => tls("Expired", "the broker says that the client certificate has expired. Renew it")
  ],
  [
    /ALERT_(UNKNOWN_CA|\w*CERTIFICATE)/,
    (said) =>
      tls(
        "ClientCertificateRequired",
        `the broker did not accept the client certificate (${said}). Give one from an authority that it trusts`
      )
  ],
  [
    /ALERT_PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL/,
    () => tls("Other", "the broker speaks none of the allowed TLS versions. Check tls.minVersion and tls.maxVersion")
  ],
  [
    /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|UNKNOWN_PROTOCOL|RECORD_LAYER_FAILURE/,
    (_, schemes) => tls("PlainPort", `this port does not speak TLS. ${usePlain(schemes)}`)
  ],
  [
    /ALTNAME_INVALID|HOSTNAME_MISMATCH|UNRECOGNIZED_NAME/,
    (said) =>
      tls(
        "WrongName",
        `the broker's certificate is not for this name (${said}). Connect by a name that it has, or set tls.serverName`
      )
  ],
  [
    /CERT_HAS_EXPIRED|CERT_NOT_YET_VALID/,
    (said) =>
      tls("Expired", `the broker's certificate is not valid now (${said}). Renew it, or correct this machine's clock`)
  ],
  [
    /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)|CERT_UNTRUSTED|CERT_SIGNATURE_FAILURE/,
    (said) =>
      tls(
        "UnknownCa",
        `the broker's certificate is not from a trusted authority (${said}). Give that authority's certificate as ` +
          "tls.ca, and check that the broker sends any intermediate ones"
      )
  ],
  [
    /^ERR_(O?SSL|TLS)_|^EPROTO|CERT|CRL|^INVALID_(CA|PURPOSE)|PATH_LENGTH/,
    (said) => tls("Other", `TLS failed (${said}). Check the certificates, and the broker's log`)
  ]
]

const hungUp = (endpoint: Endpoint): Diagnosis => ({
  reason: "Closed",
  detail:
    "the peer hung up during the handshake. Check the broker's log, and " +
    (endpoint.tls
      ? "whether it requires a client certificate"
      : `that this is its plain ${endpoint.protocol ?? "AMQP"} port (usually ${schemesOf(endpoint).plainPort}): a TLS port needs ${schemesOf(endpoint).tls}://`)
})

/** RabbitMQ's plain port may hang up on a TLS hello, but so does a proxy whose broker is down. */
const hungUpOnHello = (endpoint: Endpoint): Diagnosis =>
  tls(
    "PlainPort",
    `the peer hung up during the TLS handshake, so this port may not speak TLS. ${usePlain(schemesOf(endpoint))}. ` +
      "If it is the TLS port, check the broker's log and any proxy on the way"
  )

const failure = (endpoint: Endpoint, cause: unknown, onHangUp: Diagnosis): ConnectionFailed => {
  const described = { endpoint: describeEndpoint(endpoint) }
  if (cause === undefined) return new ConnectionFailed({ ...described, ...onHangUp })
  const { code, message } = rootOf(cause)
  // A failed write has the code EPROTO, and OpenSSL's reason only in its message.
  const reason = /SSL routines:[^:]*:([^:]+)/.exec(message)?.[1]
  const said = scrub(reason ?? message)
  const key = `${code ?? ""} ${reason?.toUpperCase().replaceAll(" ", "_") ?? ""}`
  const socketReason = textAt(cause, "_tag") === "SocketError" ? textAt(cause, "reason") : undefined
  const known = diagnoses.find(([pattern]) => pattern.test(socketReason === "OpenTimeout" ? "TIMEOUT" : key))
  const diagnosis: Diagnosis =
    known?.[1](said, schemesOf(endpoint)) ??
    (HANG_UP.test(key) || socketReason === "Close"
      ? onHangUp
      : { reason: "Unreachable", detail: `${said.replace(/\.$/, "")}. Check the address, and the way to it` })
  // A copy, since the original may hold a socket, and with it a key or a URL's token.
  const copy = Object.assign(new Error(said), code === undefined ? {} : { code })
  return new ConnectionFailed({ ...described, ...diagnosis, cause: copy })
}

/** For an error before the protocol's handshake is over. No cause means that the peer hung up. */
export const connectFailure = (endpoint: Endpoint, cause: unknown): ConnectionFailed =>
  cause instanceof ConnectionFailed ? cause : failure(endpoint, cause, hungUp(endpoint))

/** For an error while the TLS handshake was under way. */
export const tlsHandshakeFailure = (endpoint: Endpoint, cause: unknown): ConnectionFailed =>
  failure(endpoint, cause, hungUpOnHello(endpoint))
