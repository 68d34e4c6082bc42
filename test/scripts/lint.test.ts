import { ESLint } from "eslint"
import { fileURLToPath } from "node:url"
import tseslint from "typescript-eslint"
import { describe, expect, it } from "vitest"

const eslint = new ESLint({
  cwd: fileURLToPath(new URL("../..", import.meta.url)),
  // The files below do not exist, so no project could give their types.
  overrideConfig: tseslint.configs.disableTypeChecked
})

const brokenRules = async (file: string, code: string) => {
  const [result] = await eslint.lintText(code, { filePath: `src/${file}` })
  return result?.messages.map(({ ruleId }) => ruleId)
}

describe("the linter", () => {
  it.each([
    ["Topology.ts", 'export * from "./internal/amqp091/wire/protocol.js"'],
    ["internal/transport/a.ts", 'import "../../AmqpError.js"'],
    ["internal/transport/a.ts", 'import "../credentials/b.js"'],
    ["internal/amqp091/wire/a.ts", 'import "node:buffer"'],
    ["internal/amqp091/wire/protocol.ts", 'export type { Parser } from "./parser.js"'],
    ["A.ts", "export const a = 1"]
  ])("lets %s say %s", async (file, code) => {
    expect(await brokenRules(file, code)).toEqual([])
  })

  it.each([
    ["internal/amqp091/raw/a.ts", 'import "../managed/b.js"', "imports/direction"],
    ["internal/amqp091/raw/a.ts", 'export type B = import("../managed/b.js").B', "imports/direction"],
    ["internal/amqp091/rpc/a.ts", 'export type { Table } from "../../../Table.js"', "imports/direction"],
    ["internal/data/a.ts", 'import "../../AmqpError.js"', "imports/direction"],
    ["internal/reconnect/a.ts", 'import "../amqp091/raw/b.js"', "imports/direction"],
    ["internal/transport/a.ts", 'import "../amqp091/wire/b.js"', "imports/direction"],
    ["internal/bytes/a.ts", 'import "../effect/b.js"', "imports/direction"],
    ["internal/elsewhere/a.ts", "export {}", "imports/direction"],
    ["A.ts", 'import "../test/b.js"', "imports/direction"],
    ["internal/amqp091/wire/protocol.ts", 'import "./parser.js"', "imports/no-cycle"],
    ["internal/amqp091/raw/a.ts", 'import "effect-rabbitmq/Table"', "no-restricted-imports"],
    ["internal/amqp091/wire/a.ts", 'import "effect/Effect"', "no-restricted-imports"],
    ["internal/amqp091/state/a.ts", 'import "node:fs"', "no-restricted-imports"],
    ["internal/handlers/a.ts", 'import "effect/FiberRef"', "no-restricted-imports"],
    ["internal/handlers/a.ts", 'import "@effect/platform/Socket"', "no-restricted-imports"],
    ["internal/handlers/a.ts", 'import "../effect/v3/fibers.js"', "no-restricted-imports"],
    ["internal/effect/v3/a.ts", 'import "@effect/platform/Socket"', "no-restricted-imports"],
    ["internal/effect/v4/a.ts", 'import "effect/Effect"', "no-restricted-imports"],
    ["internal/effect/v4/a.ts", "Effect.callback(register)", "no-restricted-properties"],
    ["A.ts", "export const a = new Map()", "no-restricted-syntax"],
    ["A.ts", "export const a = () => 1", "@typescript-eslint/explicit-module-boundary-types"],
    ["A.ts", "export type A = any", "@typescript-eslint/no-explicit-any"]
  ])("refuses in %s: %s", async (file, code, rule) => {
    expect(await brokenRules(file, code)).toEqual([rule])
  })
})
