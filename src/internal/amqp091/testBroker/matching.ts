/** Whether a binding of a topic or headers exchange takes a message. */
import type { Table } from "../../data/table.js"
import { preconditionFailed } from "./refusal.js"
import { sameEntry, show, typeOf } from "./tables.js"

/** An empty key has no words, while "." has two empty ones. */
const words = (key: string): ReadonlyArray<string> => (key === "" ? [] : key.split("."))

const MAX_HASH_WILDCARDS = 2

export const checkTopicBinding = (pattern: string): void => {
  const count = words(pattern).filter((word) => word === "#").length
  if (count <= MAX_HASH_WILDCARDS) return
  throw preconditionFailed(
    `Topic binding key '${pattern}' uses ${count} '#' wildcards, at most ${MAX_HASH_WILDCARDS} are allowed`
  )
}

export const matchesTopic = (pattern: string, routingKey: string): boolean => {
  const key = words(routingKey)
  // Entry n tells whether the pattern so far can cover n words. Backtracking would be exponential in the number of #.
  let covers = [true, ...key.map(() => false)]
  for (const part of words(pattern)) {
    const before = covers
    const shortest = before.indexOf(true)
    if (shortest < 0) return false
    covers = before.map((_, count) =>
      part === "#" ? count >= shortest : before[count - 1] === true && (part === "*" || part === key[count - 1])
    )
  }
  return covers[key.length] === true
}

const MATCH = "x-match"

export const checkHeadersBinding = (binding: Table): void => {
  const mode = binding[MATCH]
  if (mode === undefined) return
  if (typeof mode !== "string") {
    throw preconditionFailed(
      `Invalid x-match field type ${typeOf(binding, MATCH)} (value ${show(mode)}); expected longstr`
    )
  }
  if (!["all", "any", "all-with-x", "any-with-x"].includes(mode)) {
    throw preconditionFailed(`Invalid x-match field value <<"${mode}">>; expected all, any, all-with-x, or any-with-x`)
  }
}

export const matchesHeaders = (binding: Table, headers: Table = {}): boolean => {
  const mode = show(binding[MATCH] ?? "all")
  const keys = Object.keys(binding).filter((key) => (mode.endsWith("-with-x") ? key !== MATCH : !key.startsWith("x-")))
  // A void value asks only that the header be there.
  const holds = (key: string): boolean =>
    Object.hasOwn(headers, key) && (binding[key] === null || sameEntry(binding, headers, key))
  return mode.startsWith("any") ? keys.some(holds) : keys.every(holds)
}
