/**
 * Checks the package as its users get it: installed outside the checkout, from a tarball and from a git URL.
 * The tarball holds the working tree, and the git URL the last commit.
 */
import assert from "node:assert/strict"
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath, pathToFileURL } from "node:url"
import { startBroker } from "./broker/index.js"
import { Sandbox } from "./broker/Sandbox.js"

const root = fileURLToPath(new URL("..", import.meta.url))
const tsc = createRequire(import.meta.url).resolve("typescript/lib/tsc.js")

const COMPANIONS = ["effect@3", "@effect/platform@0.97", "@types/node@20"]
const STEP_TIMEOUT_MILLIS = 10 * 60_000
/** Generous for one message. A program that has not ended by then has left a socket or a timer behind. */
const PROGRAM_TIMEOUT_MILLIS = 60_000

const COMPILER_OPTIONS = {
  target: "ES2022",
  module: "NodeNext",
  types: ["node"],
  strict: true,
  exactOptionalPropertyTypes: true,
  declaration: true,
  // Otherwise a declaration file that refers to something missing would pass, as `any`.
  skipLibCheck: false
}

const sandbox = new Sandbox(join(tmpdir(), "effect-rabbitmq-package-"))

const run = async (cwd: string, [file, ...args]: [string, ...Array<string>], millis = STEP_TIMEOUT_MILLIS) => {
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(`${file} ${args.join(" ")} did not end within ${millis} ms`)), millis)
  })
  try {
    return await Promise.race([sandbox.run({ file, args, cwd, env: process.env }), timeout])
  } finally {
    clearTimeout(timer)
  }
}

/** An address would tie every install to the registry that the lock file was made with. */
const checkLockFile = (): void => {
  const { packages } = JSON.parse(readFileSync(join(root, "package-lock.json"), "utf8")) as {
    packages: Record<string, { resolved?: string }>
  }
  const located = Object.keys(packages).filter((name) => packages[name]?.resolved !== undefined)
  assert.ok(located.length === 0, `package-lock.json holds download addresses, for ${located.join(", ")}`)
}

const publicModules = (filesInSrc: ReadonlyArray<string>): Array<string> =>
  filesInSrc.filter((file) => file.endsWith(".ts") && file !== "index.ts").map((file) => file.slice(0, -".ts".length))

/** A program that imports each module by its subpath, and finds the same one in the root. */
const importsOf = (modules: ReadonlyArray<string>): string =>
  [
    `import assert from "node:assert/strict"`,
    `import * as root from "effect-rabbitmq"`,
    ...modules.map((name) => `import * as ${name} from "effect-rabbitmq/${name}"`),
    `// @ts-expect-error The types of internal modules are closed too.`,
    `import type { Parser } from "effect-rabbitmq/internal/amqp091/wire/parser"`,
    ...modules.map((name) => `assert.equal(root.${name}, ${name})`)
  ].join("\n")

const checkInstall = async (name: string, source: string, filesInSrc: ReadonlyArray<string>, url: string) => {
  console.log(`Installing from ${name}`)
  const project = join(sandbox.dir, name)
  const modules = publicModules(filesInSrc)
  mkdirSync(project)
  writeFileSync(join(project, "package.json"), JSON.stringify({ private: true, type: "module" }))
  writeFileSync(join(project, "tsconfig.json"), JSON.stringify({ compilerOptions: COMPILER_OPTIONS }))
  writeFileSync(join(project, "imports.ts"), importsOf(modules))
  for (const file of ["program.ts", "library.ts"])
    copyFileSync(join(root, "scripts/package", file), join(project, file))

  await run(project, ["npm", "install", "--no-audit", "--no-fund", "--prefer-offline", source, ...COMPANIONS])
  await run(project, [process.execPath, tsc])
  const unnameable = readFileSync(join(project, "library.d.ts"), "utf8").match(/import\("[^"]*\/internal\/.*?"\)\.\w+/g)
  assert.ok(unnameable === null, `No public module exports these types: ${[...new Set(unnameable)].join(", ")}`)
  await run(project, [process.execPath, "imports.js"], PROGRAM_TIMEOUT_MILLIS)
  await run(project, [process.execPath, "program.js", url], PROGRAM_TIMEOUT_MILLIS)
  console.log(`  The root and ${modules.length} subpaths load and type-check, and a message went there and back`)
}

const check = async (): Promise<void> => {
  checkLockFile()
  console.log("Packing, and running publint")
  await run(root, ["npm", "pack", "--pack-destination", sandbox.dir])
  const tarball = join(
    sandbox.dir,
    readdirSync(sandbox.dir).find((file) => file.endsWith(".tgz"))!
  )
  await run(root, [join(root, "node_modules/.bin/publint"), "run", tarball, "--strict"])

  const commit = (await run(root, ["git", "rev-parse", "HEAD"])).trim()
  const committed = (await run(root, ["git", "ls-tree", "--name-only", `${commit}:src`])).split("\n")
  const broker = await startBroker({ log: console.log })
  try {
    await checkInstall("tarball", tarball, readdirSync(join(root, "src")), broker.url)
    await checkInstall("git", `git+${pathToFileURL(root).href.replace(/\/$/, "")}#${commit}`, committed, broker.url)
  } finally {
    await broker.dispose()
  }
}

try {
  await check()
  console.log("The package is sound")
} catch (error) {
  console.error(error instanceof Error ? error.message : error)
  process.exitCode = 1
} finally {
  await sandbox.dispose()
}
