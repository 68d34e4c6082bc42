// A user's project: a folder outside the checkout, with what npm installs there.
import { mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { join } from "node:path"
import type { Sandbox } from "../broker/Sandbox.js"

export type CommandLine = readonly [string, ...Array<string>]

const STEP_TIMEOUT_MILLIS = 10 * 60_000
/** A program that has not ended by then has left a socket or a timer behind. */
const PROGRAM_TIMEOUT_MILLIS = 90_000

const tsc = createRequire(import.meta.url).resolve("typescript/lib/tsc.js")

export const run = async (
  sandbox: Sandbox,
  cwd: string,
  [file, ...args]: CommandLine,
  { env = {}, millis = STEP_TIMEOUT_MILLIS }: { env?: NodeJS.ProcessEnv; millis?: number } = {}
): Promise<string> => {
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`${file} ${args.join(" ")} did not end within ${millis} ms`)), millis)
  })
  try {
    return await Promise.race([sandbox.run({ file, args, cwd, env: { ...process.env, ...env } }), timeout])
  } finally {
    clearTimeout(timer)
  }
}

export class Project {
  readonly dir: string

  constructor(
    private readonly sandbox: Sandbox,
    name: string
  ) {
    this.dir = join(sandbox.dir, name)
    mkdirSync(this.dir)
    this.write("package.json", JSON.stringify({ private: true, type: "module" }))
  }

  write(file: string, text: string): void {
    writeFileSync(join(this.dir, file), text)
  }

  read(file: string): string {
    return readFileSync(join(this.dir, file), "utf8")
  }

  async install(...packages: Array<string>): Promise<void> {
    await run(this.sandbox, this.dir, ["npm", "install", "--no-audit", "--no-fund", "--prefer-offline", ...packages])
  }

  /** Without `skipLibCheck`, a declaration file that refers to something missing fails instead of passing as `any`. */
  async compile(files: ReadonlyArray<string>, { skipLibCheck = false } = {}): Promise<void> {
    const strictness = { strict: true, exactOptionalPropertyTypes: true, declaration: true, skipLibCheck }
    const compilerOptions = { target: "ESNext", module: "NodeNext", types: ["node"], ...strictness }
    this.write("tsconfig.json", JSON.stringify({ compilerOptions, files }))
    await run(this.sandbox, this.dir, [process.execPath, tsc])
  }

  /** Runs a program that must end by itself, and returns what it printed. */
  execute(command: CommandLine, env: NodeJS.ProcessEnv = {}): Promise<string> {
    return run(this.sandbox, this.dir, command, { env, millis: PROGRAM_TIMEOUT_MILLIS })
  }
}
