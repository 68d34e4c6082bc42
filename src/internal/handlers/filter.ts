/** A reader's filter. The broker leaves out only whole chunks, and only most of those with no match. */
import * as Effect from "effect/Effect"
import type { Table } from "../data/table.js"
import type { Background } from "../effect/time.js"
import { refuse } from "../errors/validate.js"
import { FILTER_VALUE } from "../message/filterValue.js"
import type { FilterOptions } from "./streamOptions.js"

interface Filtered {
  readonly queue: string
  readonly offset: number
  readonly headers: Table
}

export class Filter<D extends Filtered> {
  readonly values: ReadonlySet<string>
  private hasWarned = false

  private constructor(
    values: ReadonlyArray<string>,
    private readonly options: FilterOptions<D>,
    private readonly background: Background
  ) {
    this.values = new Set(values)
  }

  /** Throws `InvalidInput`. */
  static of<D extends Filtered>(options: FilterOptions<D>, background: Background): Filter<D> | undefined {
    const { filter, filterValue } = options
    if (filterValue !== undefined && typeof filterValue !== "function") refuse("filterValue", "must be a function")
    if (filter === undefined) return undefined
    const values = [filter].flat()
    if (values.length === 0 || values.some((value) => typeof value !== "string")) {
      refuse("filter", "must be a string, or a list of strings that is not empty")
    }
    return new Filter(values, options, background)
  }

  get matchUnfiltered(): boolean | undefined {
    return this.options.matchUnfiltered
  }

  /** Throws what `filterValue` throws. */
  admits(delivery: D, hasBody: boolean): boolean {
    const { filterValue, matchUnfiltered } = this.options
    // The value may be in the body, so a message that came without it cannot be ruled out.
    if (filterValue !== undefined && !hasBody) return true
    const value = filterValue?.(delivery) ?? delivery.headers[FILTER_VALUE]
    if (value !== undefined) return this.values.has(value as string)
    if (matchUnfiltered === undefined && !this.hasWarned) this.warn(delivery)
    return matchUnfiltered === true
  }

  private warn({ offset, queue }: D): void {
    this.hasWarned = true
    const warning =
      `The filter leaves out messages of stream "${queue}" that have no filter value, first at offset ${offset}. ` +
      "The value that a stream-protocol client sets is not delivered: find it in the message with filterValue. " +
      "Or set matchUnfiltered, to true to take such messages, or to false to leave them out with no warning"
    this.background.fork(Effect.logWarning(warning))
  }
}
