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
    ["Topology.ts", 'export * from "./internal/wire/protocol.js"'],
    ["internal/link/a.ts", 'import "../../AmqpError.js"'],
    ["internal/link/a.ts", 'import "../credentials/b.js"'],
    ["internal/wire/a.ts", 'import "node:buffer"'],
    ["internal/wire/protocol.ts", 'export type { Parser } from "./Parser.js"'],
    ["A.ts", "export const a = 1"]
  ])("lets %s say %s", async (file, code) => {
    expect(await brokenRules(file, code)).toEqual([])
  })

  it.each([
    ["internal/link/a.ts", 'import "../recovery/b.js"', "imports/direction"],
    ["internal/link/a.ts", 'export type B = import("../recovery/b.js").B', "imports/direction"],
    ["internal/rpc/a.ts", 'export type { Table } from "../../Table.js"', "imports/direction"],
    ["internal/state/a.ts", 'import "../../AmqpError.js"', "imports/direction"],
    ["internal/elsewhere/a.ts", "export {}", "imports/direction"],
    ["A.ts", 'import "../test/b.js"', "imports/direction"],
    ["internal/wire/protocol.ts", 'import "./Parser.js"', "imports/no-cycle"],
    ["internal/link/a.ts", 'import "effect-rabbitmq/Table"', "no-restricted-imports"],
    ["internal/wire/a.ts", 'import "effect/Effect"', "no-restricted-imports"],
    ["internal/state/a.ts", 'import "node:fs"', "no-restricted-imports"],
    ["A.ts", "export const a = new Map()", "no-restricted-syntax"],
    ["A.ts", "export const a = () => 1", "@typescript-eslint/explicit-module-boundary-types"],
    ["A.ts", "export type A = any", "@typescript-eslint/no-explicit-any"]
  ])("refuses in %s: %s", async (file, code, rule) => {
    expect(await brokenRules(file, code)).toEqual([rule])
  })
})
