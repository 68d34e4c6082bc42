// Compiles every TypeScript snippet of the manual against the built package, each as a module of its own, on both majors
// of Effect. Checks that every link between files works, also in the packed package, and that the files which the
// architecture page names exist.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join, relative, sep } from "node:path"
import { fileURLToPath } from "node:url"
import ts from "typescript"
import { forMajor, type Major, MAJORS, snippetsOf } from "./snippets.js"

const root = fileURLToPath(new URL("..", import.meta.url))
const folder = join(root, ".cache/snippets")
const docs = readdirSync(join(root, "docs")).filter((name) => name.endsWith(".md"))
const pages = ["README.md", ...docs.map((name) => `docs/${name}`)]
const read = (page: string): string => readFileSync(join(root, page), "utf8")

/** Leading blank lines keep the line numbers of the page. */
const writeSnippets = (page: string, major: Major): Array<string> =>
  snippetsOf(read(page))
    .filter(({ only }) => only === undefined || only === major)
    .map(({ code, line }) => {
      const file = join(folder, `effect${major}-${page.replaceAll("/", "-")}-${line}.ts`)
      writeFileSync(file, "\n".repeat(line) + forMajor(code, major))
      return file
    })

const EFFECT_4_PATHS = {
  // The checkout has Effect 3's releases of these, which must not make a snippet pass.
  "@effect/*": [join(folder, "absent.d.ts")],
  effect: [join(root, "node_modules/effect4/dist/index.d.ts")],
  "effect/*": ["*.d.ts", "*/index.d.ts"].map((file) => join(root, "node_modules/effect4/dist", file))
}

const compile = (major: Major): Array<string> => {
  const files = pages.flatMap((page) => writeSnippets(page, major))
  console.log(`${files.length} snippets for Effect ${major}`)
  if (files.length === 0) return [`The manual has no snippets for Effect ${major}`]
  const { config } = ts.readConfigFile(join(root, "tsconfig.json"), ts.sys.readFile)
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, root)
  // With no path for it, the package's own name resolves through its `exports`.
  const program = ts.createProgram(files, { ...options, paths: major === 4 ? EFFECT_4_PATHS : {} })
  const host = { getCanonicalFileName: String, getCurrentDirectory: () => folder, getNewLine: () => "\n" }
  return ts.getPreEmitDiagnostics(program).map((each) => ts.formatDiagnostic(each, host))
}

const anchorsOf = (page: string): Array<string> =>
  [...read(page).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
    title!
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-")
  )

/** npm packs the first three unasked. The `files` of package.json are plain names, with no patterns. */
const packed = [
  "README.md",
  "LICENSE",
  "package.json",
  ...(JSON.parse(read("package.json")) as { files: Array<string> }).files
]
const isPacked = (path: string): boolean => packed.includes(path.split(sep)[0]!)

const brokenLinks = (page: string): Array<string> =>
  [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(([link, path, anchor]) => {
    const target = path === "" ? page : relative(root, join(root, dirname(page), path!))
    const exists = existsSync(join(root, target)) && (anchor === undefined || anchorsOf(target).includes(anchor))
    if (!exists) return [`${page}: broken link ${link.slice(1)}`]
    return isPacked(target) ? [] : [`${page}: the link ${link.slice(1)} leads out of the packed package`]
  })

const missingFiles = (page: string): Array<string> =>
  [...read(page).matchAll(/`([\w/.]+\.[jt]s)`/g)]
    .filter(([, path]) => !["", "src/internal"].some((base) => existsSync(join(root, base, path!))))
    .map(([name]) => `${page}: there is no file ${name}`)

rmSync(folder, { recursive: true, force: true })
mkdirSync(folder, { recursive: true })
writeFileSync(join(folder, "absent.d.ts"), "export {}")
const problems = [...MAJORS.flatMap(compile), ...pages.flatMap(brokenLinks), ...missingFiles("docs/architecture.md")]
for (const problem of problems) console.error(problem)
console.log(`${pages.length} pages, ${problems.length} problems`)
process.exitCode = problems.length === 0 ? 0 : 1
