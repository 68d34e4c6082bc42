/**
 * Checks the package as its users get it: installed outside the checkout beside each major of Effect, from a tarball and
 * from a git URL. The tarball holds the working tree, and the git URL the last commit.
 */
import assert from "node:assert/strict"
import { existsSync, readdirSync, readFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { basename, join } from "node:path"
import { fileURLToPath, pathToFileURL } from "node:url"
import { startBroker } from "./broker/index.js"
import { Sandbox } from "./broker/Sandbox.js"
import { runExample } from "./example-process.js"
import { Project, run } from "./package/Project.js"
import { installBunAndDeno, installNode, type Runtime } from "./package/runtimes.js"
import { entryOf, forMajor, type Major, MAJORS, snippetsOf } from "./snippets.js"

const root = fileURLToPath(new URL("..", import.meta.url))
const read = (path: string): string => readFileSync(join(root, path), "utf8")
const sandbox = new Sandbox(join(tmpdir(), "effect-rabbitmq-package-"))

interface Source {
  readonly name: string
  /** What `npm install` is given. */
  readonly spec: string
  readonly filesInSrc: ReadonlyArray<string>
  readonly runtimes: ReadonlyArray<Runtime>
}

/** An address would tie every install to the registry that the lock file was made with. */
const checkLockFile = (): void => {
  const { packages } = JSON.parse(read("package-lock.json")) as { packages: Record<string, { resolved?: string }> }
  const located = Object.keys(packages).filter((name) => packages[name]?.resolved !== undefined)
  assert.ok(located.length === 0, `package-lock.json holds download addresses, for ${located.join(", ")}`)
}

const publicModules = (filesInSrc: ReadonlyArray<string>): Array<string> =>
  filesInSrc.filter((file) => /^[A-Z].*\.ts$/.test(file)).map((file) => basename(file, ".ts"))

/** A program that imports each module by its subpath, finds the same one in the entry, and cannot reach an internal one. */
const importsOf = (entry: string, modules: ReadonlyArray<string>): string =>
  [
    `import assert from "node:assert/strict"`,
    `import * as entry from "${entry}"`,
    ...modules.map((name) => `import * as ${name} from "${entry}/${name}"`),
    `// @ts-expect-error The types of internal modules are closed too.`,
    `import type { Parser } from "${entry}/internal/amqp091/wire/parser"`,
    ...modules.map((name) => `assert.equal(entry.${name}, ${name})`),
    `for (const path of ["internal/amqp091/wire/parser", "internal/amqp091/wire/parser.js"]) {`,
    `  await assert.rejects(import("${entry}/" + path), { code: "ERR_PACKAGE_PATH_NOT_EXPORTED" })`,
    `}`
  ].join("\n")

const checkWrongEntry = async (project: Project): Promise<void> => {
  for (const entry of ["effect-rabbitmq", "effect-rabbitmq/Publisher"]) {
    project.write("wrong.js", `await import("${entry}").catch((error) => console.log(error.message))`)
    assert.match(await project.execute([process.execPath, "wrong.js"]), /effect-rabbitmq\/v4/)
  }
}

const checkInstall = async (source: Source, major: Major, env: NodeJS.ProcessEnv): Promise<Project> => {
  console.log(`Installing from ${source.name}, beside Effect ${major}`)
  const project = new Project(sandbox, `${source.name}-${major}`)
  await project.install(source.spec, `effect@${major}`, "@types/node@20")
  assert.ok(!existsSync(join(project.dir, "node_modules/@effect/platform")), "npm has installed @effect/platform")

  const modules = publicModules(source.filesInSrc)
  const copies = ["scripts/package/program.ts", "scripts/package/library.ts", "scripts/demo-job.ts"]
  for (const path of copies) project.write(basename(path), forMajor(read(path), major).replace('"../', '"./'))
  project.write("imports.ts", importsOf(entryOf(major), modules))
  project.write("hello.mts", snippetsOf(read("README.md")).find((each) => each.only === major)!.code)
  await project.compile([...copies.map((path) => basename(path)), "imports.ts", "hello.mts"])
  const unnameable = project.read("library.d.ts").match(/import\("[^"]*\/internal\/.*?"\)\.\w+/g)
  assert.ok(unnameable === null, `No public module exports these types: ${[...new Set(unnameable)].join(", ")}`)

  await project.execute([process.execPath, "imports.js"])
  if (major === 4) await checkWrongEntry(project)
  assert.match(await project.execute([process.execPath, "hello.mjs"], env), /Charging 20/)
  console.log(`  The entry and ${modules.length} subpaths load and type-check, and the README's program runs`)
  for (const { command, name } of source.runtimes) {
    assert.match(await project.execute([...command, "program.js"], env), /Each arrived once/)
    console.log(`  The main job passes on ${name}`)
  }
  return project
}

/** It cannot run in the checkout, whose `@effect/platform-node` is Effect 3's. Effect 4's needs Node 22. */
const checkEffect4Service = async (project: Project, node22: Runtime, env: NodeJS.ProcessEnv): Promise<void> => {
  await project.install("@effect/platform-node@^4.2.1")
  project.write("service.ts", read("examples/effect4/service.ts"))
  await project.compile(["service.ts"], { skipLibCheck: true })
  const address = { HOST: "127.0.0.1", PORT: "0" }
  await runExample(
    { file: node22.command[0], args: ["service.js"], cwd: project.dir, env: { ...env, ...address } },
    true
  )
  console.log("  The example service passes")
}

const pack = async (): Promise<string> => {
  console.log("Packing, and running publint")
  await run(sandbox, root, ["npm", "pack", "--pack-destination", sandbox.dir])
  const tarball = join(
    sandbox.dir,
    readdirSync(sandbox.dir).find((file) => file.endsWith(".tgz"))!
  )
  await run(sandbox, root, [join(root, "node_modules/.bin/publint"), "run", tarball, "--strict"])
  return tarball
}

const check = async (): Promise<void> => {
  checkLockFile()
  const [spec, node20, node22, others] = await Promise.all([
    pack(),
    installNode(sandbox, 20),
    installNode(sandbox, 22),
    installBunAndDeno(sandbox)
  ])
  const runtimes = [node20, node22, ...others].filter((each) => each !== undefined)
  const tarball: Source = { name: "tarball", spec, filesInSrc: readdirSync(join(root, "src")), runtimes }
  const commit = (await run(sandbox, root, ["git", "rev-parse", "HEAD"])).trim()
  const git: Source = {
    name: "git",
    spec: `git+${pathToFileURL(root).href.replace(/\/$/, "")}#${commit}`,
    filesInSrc: (await run(sandbox, root, ["git", "ls-tree", "--name-only", `${commit}:src`])).split("\n"),
    runtimes: [{ name: "this Node", command: [process.execPath] }]
  }

  const broker = await startBroker({ log: console.log })
  const env = { AMQP_URL: broker.url }
  try {
    for (const major of MAJORS) {
      const project = await checkInstall(tarball, major, env)
      if (major === 4 && node22 !== undefined) await checkEffect4Service(project, node22, env)
      await checkInstall(git, major, env)
    }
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
