// Compiles every TypeScript snippet of the manual, each as a module of its own. Checks that every link between files
// works, also in the packed package, and that the files which the architecture page names exist.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { dirname, join, relative, sep } from "node:path"
import { fileURLToPath } from "node:url"
import ts from "typescript"

const root = fileURLToPath(new URL("..", import.meta.url))
const folder = join(root, ".cache/snippets")
const docs = readdirSync(join(root, "docs")).filter((name) => name.endsWith(".md"))
const pages = ["README.md", ...docs.map((name) => `docs/${name}`)]
const read = (page: string): string => readFileSync(join(root, page), "utf8")

/** Leading blank lines keep the line numbers of the page. */
const writeSnippets = (page: string): Array<string> => {
  const text = read(page)
  return [...text.matchAll(/^```ts\n(.*?)^```$/gms)].map((match) => {
    const line = text.slice(0, match.index).split("\n").length
    const file = join(folder, `${page.replaceAll("/", "-")}-${line}.ts`)
    writeFileSync(file, "\n".repeat(line) + match[1])
    return file
  })
}

const compile = (files: ReadonlyArray<string>): Array<string> => {
  const { config } = ts.readConfigFile(join(root, "tsconfig.json"), ts.sys.readFile)
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, root)
  const host = { getCanonicalFileName: String, getCurrentDirectory: () => folder, getNewLine: () => "\n" }
  return ts.getPreEmitDiagnostics(ts.createProgram(files, options)).map((each) => ts.formatDiagnostic(each, host))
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
const snippets = pages.flatMap(writeSnippets)
const problems = [...compile(snippets), ...pages.flatMap(brokenLinks), ...missingFiles("docs/architecture.md")]
if (snippets.length === 0) problems.push("The manual has no snippets")
for (const problem of problems) console.error(problem)
console.log(`${snippets.length} snippets on ${pages.length} pages, ${problems.length} problems`)
process.exitCode = problems.length === 0 ? 0 : 1
