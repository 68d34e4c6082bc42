/** What a run found, and the checks that decide whether it passed. */
import { type Check, heapChecks, none } from "../checks.js"
import type { Ledger } from "./Ledger.js"
import { type Kind, ORDERLY } from "./plan.js"
import type { Stored } from "./Stored.js"

export interface Endured {
  readonly kind: Kind
  /** From its start until everything flowed again. */
  readonly millis: number
  readonly repeats: number
  readonly disconnections: number
}

export interface Findings {
  /** How many were to be confirmed. */
  readonly messages: number
  readonly ledger: Ledger
  readonly stored: Stored
  /** The publishes that had not returned at the end. */
  readonly unanswered: number
  readonly faults: ReadonlyArray<Endured>
  readonly heap: ReadonlyArray<number>
  /** Why the run, or its audit, did not reach its end. */
  readonly aborts: ReadonlyArray<string>
}

export const checksOf = ({ aborts, faults, heap, ledger, messages, stored, unanswered }: Findings): Array<Check> => {
  const { Confirmed, NotSent, Refused } = ledger.outcomes
  const isStored = (number: number) => stored.messages.has(number)
  // A busy machine can miss a heartbeat at any time, and the handover is then no orderly one.
  const orderly = faults.filter(({ disconnections, kind }) => ORDERLY.includes(kind) && disconnections === 0)
  return [
    none("Stalls and other aborts", aborts.length),
    none("Confirms short of the goal", messages - ledger.confirmed),
    none("Publishes without an outcome", unanswered),
    none(
      "Confirmed and lost",
      ledger.count((number) => Confirmed.has(number) && !isStored(number))
    ),
    none("Stored twice", stored.messages.duplicates()),
    none(
      "Stored though not sent, or refused",
      ledger.count((number) => (NotSent.has(number) || Refused.has(number)) && isStored(number))
    ),
    none("Stored out of their key's order", stored.order.violations),
    none("Damaged, or in the wrong partition", stored.strays),
    none(
      "Stored and not handled",
      ledger.count((number) => isStored(number) && !ledger.handled.has(number))
    ),
    none(
      "Handled and not stored",
      ledger.count((number) => ledger.handled.has(number) && !isStored(number))
    ),
    none("Handled out of their key's order", ledger.handlingOrder.violations),
    none(
      "Repeats in orderly handovers",
      orderly.reduce((sum, { repeats }) => sum + repeats, 0)
    ),
    ...heapChecks(heap)
  ]
}
