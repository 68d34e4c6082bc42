import { Sightings } from "../Tally.js"
import { KeyOrder } from "./Ledger.js"
import { keyOf, numberIn } from "./messages.js"

/** What the partitions hold. Add the messages of each in the order of their offsets. */
export class Stored {
  readonly messages: Sightings
  /** Of each message's first copy. */
  readonly order = new KeyOrder()
  /** Damaged, or in another partition than the first of their key. */
  strays = 0
  private readonly partitionOfKey: Array<string> = []

  constructor(private readonly published: number) {
    this.messages = new Sightings(published)
  }

  add(partition: string, body: string): void {
    const number = numberIn(body)
    if (!(number < this.published)) return void this.strays++
    if ((this.partitionOfKey[keyOf(number)] ??= partition) !== partition) this.strays++
    if (!this.messages.has(number)) this.order.add(number)
    this.messages.add(number)
  }
}
