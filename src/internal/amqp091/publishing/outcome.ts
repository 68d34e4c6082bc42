/** What becomes of unconfirmed messages when their channel ends. These functions are pure. */
import type { Outcome } from "../../../AmqpError.js"

/**
 * - `refused`: the broker closed the channel over this message, and stored it nowhere.
 * - `suspected`: it may be the cause, or may have been stored. Sending it again could close the next channel too.
 * - `unread`: it came after the cause, and the broker reads nothing after that.
 * - `unknown`: it is not the cause, and may have been stored.
 */
export type Verdict = "refused" | "suspected" | "unread" | "unknown"

export interface Refusal {
  /** For each unconfirmed message, in the order of sending: whether the broker's text fits it. */
  readonly matches: ReadonlyArray<boolean>
  /** How many of them came before a message that the broker has answered, and so cannot be the cause. */
  readonly passed: number
  /** Whether the broker refuses every message that fits, so that the first of them is the cause. */
  readonly isCertain: boolean
}

/** The verdict for each unconfirmed message of a channel that the broker closed over a publish. */
export const verdictsOf = ({ isCertain, matches, passed }: Refusal): Array<Verdict> => {
  const named = matches.map((isMatch, index) => isMatch && index >= passed)
  const isNamed = named.includes(true)
  // If the text fits none of them, any may be the cause.
  const suspects = isNamed ? named : matches.map((_, index) => index >= passed)
  const latestStop = isNamed && isCertain ? suspects.indexOf(true) : suspects.lastIndexOf(true)
  return suspects.map((isSuspect, index) => {
    if (latestStop < 0 || index < latestStop) return isSuspect ? "suspected" : "unknown"
    return isSuspect ? "refused" : "unread"
  })
}

/** Whether a message is sent again, or else the outcome of this send. */
export const afterLoss = (
  verdict: Verdict,
  policy: { readonly republish: boolean; readonly isWithdrawn: boolean }
): "resend" | Outcome => {
  if (verdict === "refused") return "Refused"
  if (verdict === "suspected") return "MayHaveArrived"
  if (!policy.isWithdrawn && (policy.republish || verdict === "unread")) return "resend"
  return verdict === "unread" ? "NotSent" : "MayHaveArrived"
}
