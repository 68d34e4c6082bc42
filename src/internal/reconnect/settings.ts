/** Checks the options that all protocols have, once. */
import * as Effect from "effect/Effect"
import * as Predicate from "effect/Predicate"
import * as Schedule from "effect/Schedule"
import { ConnectionFailed, type InvalidInput } from "../../AmqpError.js"
import { type Source, SourceKey } from "../credentials/provider.js"
import { rootOf, scrub } from "../errors/secrets.js"
import { checkMillis, refuse, validate } from "../errors/validate.js"
import { describeEndpoint, DialKey, type Schemes, schemesOf } from "../transport/pipe.js"
import type { Address } from "../transport/url.js"
import { backoff } from "./backoff.js"
import { addressesOf, addressOfFields, connectTimeoutOf, type Deadlines, hostOf, type HostSettings } from "./hosts.js"
import type { ConnectOptions } from "./options.js"
import type { ReconnectPolicy } from "./supervisor.js"

export interface ConnectSettings<Candidate> extends ReconnectPolicy, Deadlines {
  readonly candidates: Effect.Effect<ReadonlyArray<Candidate>, ConnectionFailed | InvalidInput>
  readonly shuffle: boolean
  readonly credentials: Source | undefined
}

const lookupFailed = (reason: "Unreachable" | "Timeout", detail: string): ConnectionFailed =>
  new ConnectionFailed({ endpoint: "the broker", reason, detail })

/** The error may hold a URL, and in a malformed one a password can be anywhere before the "@". */
const withoutLogin = (error: unknown): string => scrub(rootOf(error).message.replace(/\S*:.*@/s, "<redacted>@"))

const plainTextWarning = ({ endpoint }: Address): string =>
  `The connection to ${describeEndpoint(endpoint)} is plain text, its password included: ` +
  `a URL parameter such as ssl=true does not turn TLS on. Start the URL with ${schemesOf(endpoint).tls}://`

const candidatesOf = <Candidate>(
  options: ConnectOptions,
  schemes: Schemes,
  candidateOf: (address: Address) => Candidate
): ConnectSettings<Candidate>["candidates"] => {
  const { url } = options
  let hasWarned = false
  /** Throws at once, but warns only when it is run. */
  const complete = (addresses: ReadonlyArray<Address>): Effect.Effect<ReadonlyArray<Candidate>> => {
    const candidates = addresses.map(candidateOf)
    const plain = addresses.find((each) => each.asksForTlsInVain)
    return Effect.suspend(() => {
      if (plain === undefined || hasWarned) return Effect.succeed(candidates)
      hasWarned = true
      return Effect.as(Effect.logWarning(plainTextWarning(plain)), candidates)
    })
  }
  if (url === undefined) return complete([addressOfFields(options, schemes)])
  if (options.host !== undefined || options.port !== undefined) refuse("url", "cannot be given with `host` or `port`")
  if (!Effect.isEffect(url)) return complete(addressesOf(url, schemes))
  const duration = connectTimeoutOf(options)
  return url.pipe(
    Effect.catchAllDefect(Effect.fail),
    Effect.mapError((error) => lookupFailed("Unreachable", `the lookup of its URLs failed: ${withoutLogin(error)}`)),
    Effect.timeoutFail({ duration, onTimeout: () => lookupFailed("Timeout", `the lookup took over ${duration} ms`) }),
    Effect.flatMap((urls) => Effect.flatten(validate(() => complete(addressesOf(urls, schemes)))))
  )
}

/** For callers without types. An option of the wrong kind would be ignored, and the login be made as guest. */
const checkKinds = ({ connectSchedule, credentials, recovery, transport }: ConnectOptions): void => {
  if (credentials !== undefined && !Predicate.hasProperty(credentials, SourceKey)) {
    refuse("credentials", "must be a provider from Credentials or OAuth2. Yield the effect that makes it")
  }
  if (transport !== undefined && !Predicate.hasProperty(transport, DialKey)) {
    refuse("transport", "must come from Transport.fromSocket")
  }
  if (recovery !== undefined && typeof recovery !== "boolean" && !Predicate.isRecord(recovery)) {
    refuse("recovery", "must be a boolean or an object")
  }
  const schedule = typeof recovery === "object" ? recovery.schedule : undefined
  for (const [field, each] of Object.entries({ connectSchedule, "recovery.schedule": schedule })) {
    if (each !== undefined && !Schedule.isSchedule(each)) refuse(field, "must be a Schedule")
  }
}

/** Throws `InvalidInput`. `complete` adds to each host what only its protocol has. */
export const connectSettingsOf = <Candidate>(
  options: ConnectOptions,
  schemes: Schemes,
  complete: (host: HostSettings, address: Address) => Candidate
): ConnectSettings<Candidate> => {
  checkKinds(options)
  if (options.credentials !== undefined && options.password !== undefined) {
    refuse("credentials", "cannot be given with `password`")
  }
  const deadlines: Deadlines = {
    requestTimeoutMillis: checkMillis("requestTimeout", options.requestTimeout ?? 30_000, 1),
    closeTimeoutMillis: checkMillis("closeTimeout", options.closeTimeout ?? 5000)
  }
  const recovery = typeof options.recovery === "object" ? options.recovery : {}
  return {
    ...deadlines,
    candidates: candidatesOf(options, schemes, (address) => complete(hostOf(options, address, deadlines), address)),
    shuffle: options.shuffle ?? false,
    credentials: options.credentials?.[SourceKey],
    connectSchedule: options.connectSchedule,
    schedule: options.recovery === false ? undefined : (recovery.schedule ?? backoff()),
    stableAfterMillis: checkMillis("recovery.stableAfter", recovery.stableAfter ?? 5000)
  }
}
