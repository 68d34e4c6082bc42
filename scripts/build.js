// Compiles src/ twice: into dist/ for Effect 3, and into dist/v4/ for Effect 4.
import { execFileSync } from "node:child_process"
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { dirname, join, relative, sep } from "node:path"
import { fileURLToPath } from "node:url"

const root = fileURLToPath(new URL("..", import.meta.url))
const tsc = createRequire(import.meta.url).resolve("typescript/lib/tsc.js")

/** Does for the output what the `paths` of the major's tsconfig do for the compiler. */
const targetOf = (specifier, file, out, major) => {
  const own = join(out, "internal/effect", `v${major}`)
  const pathTo = (target) =>
    relative(dirname(file), target)
      .replaceAll(sep, "/")
      .replace(/^(?!\.)/, "./")
  const [name, ...parts] = specifier.split("/")
  const module = `${parts.join("/")}.js`
  if (name === "#effect") return pathTo(join(own, module))
  if (name === "effect4") return ["effect", ...parts].join("/")
  return existsSync(join(own, "names", module)) ? pathTo(join(own, "names", module)) : specifier
}

const build = (major, project, out) => {
  execFileSync(process.execPath, [tsc, "-p", project], { cwd: root, stdio: "inherit" })
  for (const name of readdirSync(out, { recursive: true }).filter((each) => /\.(js|d\.ts)$/.test(each))) {
    const file = join(out, name)
    let text = readFileSync(file, "utf8").replace(
      /(?<=^(?:import|export) .*from "|\bimport\(")(?:#effect|effect4?)(?:\/[\w/]+)?(?=")/gm,
      (specifier) => targetOf(specifier, file, out, major)
    )
    if (name.endsWith(".d.ts")) {
      // The package is an optional peer.
      text = text.replace(/^(?=import .*"@effect\/platform\/)/gm, "// @ts-ignore\n")
    } else if (major === 3 && dirname(name) === ".") {
      // On the first line, so that the source map still fits.
      text = `import "./internal/effect/v3/checkMajor.js"; ${text}`
    }
    writeFileSync(file, text)
  }
}

// Output of a source file that no longer exists must not be packed.
rmSync(join(root, "dist"), { recursive: true, force: true })
build(3, "tsconfig.build.json", join(root, "dist"))
build(4, "tsconfig.v4.json", join(root, "dist/v4"))
