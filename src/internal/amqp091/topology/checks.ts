/** Checks of options that may come from untyped configuration. They throw, for `validate` to catch. */
import { ByteWriter } from "../../bytes/byteWriter.js"
import { describe } from "../../bytes/codecErrors.js"
import type { Table } from "../../data/table.js"
import { refuse } from "../../errors/validate.js"
import { writeTable } from "../wire/encodeTable.js"

/** The text "false" would otherwise count as true. */
export const checkFlag = (field: string, flag: boolean): boolean =>
  typeof flag === "boolean" ? flag : refuse(field, `must be true or false, but is ${describe(flag)}`)

/** Before a merge, which would lose the field's name, and take a `Map` for an empty table. */
export const checkTable = (field: string, table: Table | undefined): Table | undefined => {
  if (table !== undefined) writeTable(new ByteWriter(256), field, table)
  return table
}
