import { describe, expect, it } from "vitest"
import {
  checkHeadersBinding,
  matchesHeaders,
  matchesTopic
} from "../../../../src/internal/amqp091/testBroker/matching.js"
import type { Table } from "../../../../src/internal/data/table.js"

describe("matchesTopic", () => {
  const keys = ["", "a", "a.", ".", "a.b", "a.b.c"]

  // What RabbitMQ 4.0 routes.
  it.each([
    ["", [""]],
    ["*", ["a"]],
    ["#", keys],
    ["a.*", ["a.", "a.b"]],
    ["a.#", ["a", "a.", "a.b", "a.b.c"]],
    ["#.b.#", ["a.b", "a.b.c"]],
    ["*.*", ["a.", ".", "a.b"]]
  ])("matches %j", (pattern, expected) => {
    expect(keys.filter((key) => matchesTopic(pattern, key))).toEqual(expected)
  })

  it("takes a wildcard within a word literally", () => {
    expect(matchesTopic("a*", "ab")).toBe(false)
    expect(matchesTopic("a*", "a*")).toBe(true)
  })

  it("copes with many # in one pattern", () => {
    expect(matchesTopic(`${"#.".repeat(100)}z`, `${"a.".repeat(100)}b`)).toBe(false)
  })
})

describe("matchesHeaders", () => {
  const headers = { a: 1, b: "two", "x-c": true }

  it.each<[Table, boolean]>([
    [{}, true],
    [{ a: 1, b: "two" }, true],
    [{ a: 1, b: "three" }, false],
    [{ a: "1" }, false],
    [{ a: null }, true],
    [{ missing: null }, false],
    [{ toString: null }, false],
    [{ "x-match": "all", a: 1, "x-c": false }, true],
    [{ "x-match": "all-with-x", a: 1, "x-c": false }, false],
    [{ "x-match": "all-with-x", a: 1, "x-c": true }, true],
    [{ "x-match": "any" }, false],
    [{ "x-match": "any", a: 2, b: "two" }, true],
    [{ "x-match": "any", a: 2, "x-c": true }, false],
    [{ "x-match": "any-with-x", a: 2, "x-c": true }, true]
  ])("binding %j gives %s", (binding, expected) => {
    expect(matchesHeaders(binding, headers)).toBe(expected)
  })

  it("treats a message without headers as one with none", () => {
    expect(matchesHeaders({}, undefined)).toBe(true)
    expect(matchesHeaders({ a: 1 }, undefined)).toBe(false)
  })

  it("refuses an unknown x-match", () => {
    expect(() => checkHeadersBinding({ "x-match": "some" })).toThrow('Invalid x-match field value <<"some">>')
  })
})
