// Where an import leads when the tests run on Effect 4. Vitest and Node's loader share it.
import { existsSync } from "node:fs"
import { fileURLToPath } from "node:url"

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url))

const FOR_TESTS = {
  effect: "effect.js",
  "@effect/vitest": "vitest.js",
  "@effect/platform": "platform.js",
  "@effect/platform/Error": "platform.js",
  "@effect/platform-node": "platform.js",
  "@effect/opentelemetry/Metrics": "opentelemetry.js",
  "@effect/opentelemetry/Resource": "opentelemetry.js",
  "@effect/opentelemetry/Tracer": "opentelemetry.js"
}

/** The library gets what its build for Effect 4 gives it, and nothing of the tests' adapter. */
export const redirect = (specifier, importer = "") => {
  const own = /(?:^#effect|\/internal\/effect\/v3)\/(\w+)/.exec(specifier)
  if (own !== null) return pathOf(`../../src/internal/effect/v4/${own[1]}.ts`)
  if (importer.includes("/node_modules/")) {
    return /\/(platform-node|opentelemetry)4\//.test(importer) ? specifier.replace(/^effect\//, "effect4/") : specifier
  }
  if (Object.hasOwn(FOR_TESTS, specifier)) return pathOf(FOR_TESTS[specifier])
  // Effect 3's `FastCheck` is only that library under another name.
  if (!specifier.startsWith("effect/") || specifier === "effect/FastCheck") return specifier
  const module = specifier.slice("effect/".length)
  const names = pathOf(`../../src/internal/effect/v4/names/${module}.ts`)
  return existsSync(names) ? names : `effect4/${module}`
}

/** The hook for `register.js`. */
export const resolve = (specifier, context, next) => next(redirect(specifier, context.parentURL), context)
