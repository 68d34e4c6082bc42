import { execFileSync } from "node:child_process"
import { rmSync } from "node:fs"
import { createRequire } from "node:module"

const root = new URL("..", import.meta.url)
const tsc = createRequire(import.meta.url).resolve("typescript/lib/tsc.js")

// Output of a source file that no longer exists must not be packed.
rmSync(new URL("dist", root), { recursive: true, force: true })
execFileSync(process.execPath, [tsc, "-p", "tsconfig.build.json"], { cwd: root, stdio: "inherit" })
