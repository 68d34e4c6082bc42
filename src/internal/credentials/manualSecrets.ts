/**
 * The secrets that were set by hand, which stand in for the connection's own until its provider has a new one.
 * None of them is certain to work: the caller may have left before the broker's answer, and the broker's internal user
 * database accepts any update. So each refused login moves on to the next of these: the latest one set, the
 * latest one accepted, and the connection's own.
 */
import * as Redacted from "effect/Redacted"

type Secret = Redacted.Redacted<string>

export class ManualSecrets {
  private offered: Secret | undefined = undefined
  private accepted: Secret | undefined = undefined
  private provided: Secret | undefined = undefined
  private refusals = 0

  forLogin(own: Secret): Secret {
    const choices = [this.offered, this.accepted, own].filter((each) => each !== undefined)
    return choices[this.refusals % choices.length]!
  }

  loginRefused(): void {
    this.refusals++
  }

  offer(secret: Secret): void {
    this.offered = secret
    this.refusals = 0
  }

  /** It does nothing for a secret that is not the latest on offer, and neither does `withdraw`. */
  accept(secret: Secret): void {
    if (secret !== this.offered) return
    this.accepted = secret
    this.withdraw(secret)
  }

  withdraw(secret: Secret): void {
    if (secret !== this.offered) return
    this.offered = undefined
    this.refusals = 0
  }

  /** A new secret from the provider replaces those that were set by hand. */
  noteProvided(secret: Secret): void {
    if (this.provided !== undefined && Redacted.value(this.provided) === Redacted.value(secret)) return
    this.provided = secret
    this.offered = this.accepted = undefined
  }
}
