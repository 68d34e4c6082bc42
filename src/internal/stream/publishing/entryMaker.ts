/** Turns the messages that are ready into entries. A message gets its publishing id only here, as it is sent, so ids reach the wire in rising order. */
import { InvalidInput } from "../../../AmqpError.js"
import { LinkedList } from "../../data/linkedList.js"
import { rootOf } from "../../errors/secrets.js"
import type { Completer } from "../../publishing/protocol.js"
import { PublishingIds } from "../state/publishingIds.js"
import { PUBLISH_OVERHEAD } from "../wire/protocol.js"
import { type Entry, packSubEntry, subEntryRoom } from "./entries.js"
import type { StreamPublisherSettings } from "./options.js"
import { type OutgoingMessage, tooLarge } from "./outgoingMessage.js"

export class EntryMaker {
  readonly ready: LinkedList<OutgoingMessage> = new LinkedList()
  readonly ids: PublishingIds = new PublishingIds()

  constructor(
    private readonly settings: StreamPublisherSettings,
    private readonly completer: Completer
  ) {}

  /** Takes the first message, and those that fit into its sub-entry. Gives nothing if they have failed instead. */
  take(frameMax: number): Entry | undefined {
    const { ids, settings } = this
    const first = this.ready.first!
    const { publishingId } = first
    // The socket may be a newer one, with smaller frames, than when the message was checked.
    if (PUBLISH_OVERHEAD + first.entrySize > frameMax)
      return this.refuse([first], "body", tooLarge(PUBLISH_OVERHEAD + first.entrySize, frameMax))
    const group = settings.subEntrySize === undefined ? undefined : this.group(first, subEntryRoom(frameMax))
    let subEntry: Uint8Array | undefined
    try {
      subEntry = group && packSubEntry(group.messages, group.size, settings.compression)
    } catch (error) {
      return this.refuse(group!.messages, "compression", `failed: ${rootOf(error).message}`)
    }
    if (publishingId !== undefined && !ids.claim(publishingId)) return this.refuseId([first], publishingId)
    const messages = group?.messages ?? [first]
    let id = 0
    for (const message of messages) {
      id = message.publishingId ?? ids.next()
      if (message !== first && publishingId !== undefined) ids.claim(id)
      this.ready.remove(message)
      message.advance("send")
    }
    return { id, messages, subEntry, previous: undefined, next: undefined }
  }

  /**
   * After `ids.restart`, for each entry that is to be sent again. Returns false if its messages have failed instead: a
   * retry may follow a higher id, and the first try that it relied on may be lost.
   */
  reclaim({ id, messages }: Entry): boolean {
    for (const { publishingId } of messages) {
      if (publishingId === undefined || this.ids.claim(publishingId)) continue
      this.refuseId(messages, publishingId)
      return false
    }
    this.ids.passUpTo(id)
    return true
  }

  /**
   * A sub-entry goes by the id of its last message. So a message that may be stored already stays out of one, for the
   * broker to drop it alone.
   */
  private group(
    first: OutgoingMessage,
    room: number
  ): { readonly messages: Array<OutgoingMessage>; readonly size: number } | undefined {
    const messages: Array<OutgoingMessage> = []
    let size = 0
    let highest = Math.max(this.ids.highest, 0)
    for (let each: OutgoingMessage | undefined = first; each !== undefined; each = each.next) {
      const { filterValue, publishingId } = each
      const isAlike =
        (publishingId === undefined) === (first.publishingId === undefined) && (publishingId ?? Infinity) > highest
      if (
        !isAlike ||
        filterValue !== undefined ||
        size + each.size > room ||
        messages.length === this.settings.subEntrySize
      )
        break
      messages.push(each)
      size += each.size
      highest = publishingId ?? highest
    }
    return messages.length === 0 ? undefined : { messages, size }
  }

  private refuseId(messages: ReadonlyArray<OutgoingMessage>, id: number): undefined {
    const problem = `is ${id}, but ${this.ids.highest} was sent before it, so the broker would drop it as a duplicate. Ids must rise`
    return this.refuse(messages, "publishingId", problem)
  }

  private refuse(messages: ReadonlyArray<OutgoingMessage>, field: string, problem: string): undefined {
    for (const message of messages) this.completer.complete(message, new InvalidInput({ field, problem }))
    this.completer.afterCompleting()
    return undefined
  }
}
