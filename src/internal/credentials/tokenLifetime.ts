/** How long a token has left. An answer may come from a cache, and this machine's clock may be wrong. */
import { claimsOf } from "./jwt.js"
import { addMillis, millisUntil, type Moment } from "./moment.js"
import type { Answer } from "./oauthHttp.js"

export interface Lifetime {
  /** Undefined if unknown. */
  readonly lifetimeMillis: number | undefined
  /** When the JWT's `exp` comes, by this machine's clocks. */
  readonly expiry: Moment | undefined
}

/** HTTP dates are rounded down to the second. */
const DATE_PRECISION_MILLIS = 1000

const toMillis = (seconds: unknown): number | undefined => {
  const value = typeof seconds === "number" || typeof seconds === "string" ? Number(seconds) : NaN
  return Number.isFinite(value) && value > 0 ? value * 1000 : undefined
}

const least = (...values: ReadonlyArray<number | undefined>): number | undefined => {
  const known = values.filter((value) => value !== undefined)
  return known.length === 0 ? undefined : Math.min(...known)
}

/** The time at the server. Where the two clocks agree, this machine's is the more precise. */
const serverTime = ({ headers }: Answer, localTime: number): number | undefined => {
  const date = Date.parse(headers.date ?? "") + (toMillis(headers.age) ?? 0)
  return Number.isNaN(date) ? undefined : Math.min(Math.max(localTime, date), date + DATE_PRECISION_MILLIS)
}

/** The claims are not verified: they only decide when to renew. */
const leftOfJwt = (token: string, answer: Answer, localTime: number, isSaidValid: boolean): number | undefined => {
  const claims = claimsOf(token)
  const expiresAt = toMillis(claims?.exp)
  if (expiresAt === undefined) return undefined
  const since = (time: number | undefined): number | undefined => (time === undefined ? undefined : expiresAt - time)
  const byServer = since(serverTime(answer, localTime))
  const byLocal = expiresAt - localTime
  // A clock that is far ahead would have every token refused, so the server's word then overrules it.
  const isOverruled = byLocal < DATE_PRECISION_MILLIS && (byServer !== undefined || (isSaidValid && byLocal <= 0))
  return least(since(toMillis(claims?.iat)), byServer, isOverruled ? undefined : byLocal)
}

/** The earlier of `expires_in` and `exp`. `knownExpiry` is from an earlier answer with the very same token. */
export const lifetimeOf = (token: string, answer: Answer, now: Moment, knownExpiry: Moment | undefined): Lifetime => {
  const expiresIn = toMillis(answer.json?.expires_in)
  const stated = expiresIn === undefined ? undefined : expiresIn - (toMillis(answer.headers.age) ?? 0)
  const claimed = leftOfJwt(token, answer, now.wallMillis, stated !== undefined)
  // With no date from the server, only the earlier answer shows that a repeated token has aged.
  const remembered = answer.headers.date === undefined && knownExpiry ? millisUntil(knownExpiry, now) : undefined
  const left = least(claimed, remembered)
  return { lifetimeMillis: least(stated, left), expiry: left === undefined ? undefined : addMillis(now, left) }
}
