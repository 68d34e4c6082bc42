// ESLint rules that keep the imports of src/ pointing one way.
import { readFileSync, statSync } from "node:fs"
import { dirname, relative, resolve, sep } from "node:path"
import ts from "typescript"

const isRelative = (specifier) => specifier.startsWith(".")
const resolveImport = (file, specifier) => resolve(dirname(file), specifier).replace(/\.js$/, ".ts")
const pathWithin = (root, file) => relative(root, file).replaceAll(sep, "/")

/** Calls `visit` with each node that names a module, and that name. */
const onImport = (visit) => {
  const listener = (node) => {
    if (typeof node.source?.value === "string") visit(node, node.source.value)
  }
  return { "ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration, ImportExpression, TSImportType": listener }
}

/**
 * `layers` lists, from the top, the files and folders of each layer, relative to `root`; "*" stands for the other
 * files directly in `root`. A file may import from its own layer and from those below. Only the files
 * directly in `root` may import from outside into one of the folders that `protocols` lists.
 */
const direction = {
  meta: { type: "problem", schema: false },
  create(context) {
    const [{ layers, protocols, root }] = context.options
    const layerOf = (path) => {
      const named = layers.findIndex((parts) => parts.some((part) => path === part || path.startsWith(`${part}/`)))
      return named >= 0 || path.includes("/") ? named : layers.findIndex((parts) => parts.includes("*"))
    }
    const from = pathWithin(root, context.filename)
    if (layerOf(from) < 0) {
      return { Program: (node) => context.report({ node, message: `${from} is in no layer of eslint.config.js` }) }
    }
    return onImport((node, specifier) => {
      if (!isRelative(specifier)) return
      const to = pathWithin(root, resolveImport(context.filename, specifier))
      const protocol = protocols.find((folder) => to.startsWith(`${folder}/`))
      if (protocol !== undefined && from.includes("/") && !from.startsWith(`${protocol}/`)) {
        return context.report({ node, message: `${from} is outside ${protocol}, and may not import from it` })
      }
      if (layerOf(to) >= layerOf(from)) return
      context.report({ node, message: `${from} may import only from its own layer and those below, not ${to}` })
    })
  }
}

const parsed = new Map()

/** The files that a file loads at run time. Kept until it changes, since an editor runs one ESLint for hours. */
const runtimeImports = (file) => {
  const changed = statSync(file, { throwIfNoEntry: false })?.mtimeMs
  if (changed === undefined) return []
  if (parsed.get(file)?.changed !== changed) {
    const imports = ts
      .createSourceFile(file, readFileSync(file, "utf8"), ts.ScriptTarget.Latest)
      .statements.filter((node) => node.moduleSpecifier && !node.isTypeOnly && !node.importClause?.isTypeOnly)
      .map((node) => node.moduleSpecifier.text)
      .filter(isRelative)
      .map((specifier) => resolveImport(file, specifier))
    parsed.set(file, { changed, imports })
  }
  return parsed.get(file).imports
}

/** The shortest chain of imports between two files, if there is one. */
const chainBetween = (start, goal) => {
  const chains = new Map([[start, [start]]])
  for (const [file, chain] of chains) {
    if (file === goal) return chain
    for (const next of runtimeImports(file)) if (!chains.has(next)) chains.set(next, [...chain, next])
  }
  return undefined
}

const noCycle = {
  meta: { type: "problem", schema: [] },
  create: (context) =>
    onImport((node, specifier) => {
      const typeOnly = node.importKind === "type" || node.exportKind === "type" || node.type === "TSImportType"
      if (typeOnly || !isRelative(specifier)) return
      const chain = chainBetween(resolveImport(context.filename, specifier), context.filename)
      if (chain === undefined) return
      const names = chain.map((file) => pathWithin(context.cwd, file))
      context.report({ node, message: `This import closes a cycle: ${names.join(" → ")}` })
    })
}

export default { rules: { direction, "no-cycle": noCycle } }
