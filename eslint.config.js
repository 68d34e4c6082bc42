import js from "@eslint/js"
import { defineConfig, globalIgnores } from "eslint/config"
import { fileURLToPath } from "node:url"
import tseslint from "typescript-eslint"
import imports from "./scripts/lint/imports.js"

const here = (path) => fileURLToPath(new URL(path, import.meta.url))

/** From the top. Imports, of types too, go sideways or down. */
const layers = [
  ["*"],
  ["internal/testBroker", "internal/streams", "internal/rpc", "internal/channel"],
  ["internal/topology"],
  ["internal/consuming"],
  ["internal/publishing"],
  ["internal/recovery"],
  ["internal/link", "internal/credentials"],
  ["internal/shared", "AmqpError.ts"],
  ["internal/state"],
  ["internal/wire"]
]

const untypedExport =
  "ExportNamedDeclaration > VariableDeclaration > VariableDeclarator:not([id.typeAnnotation])" +
  ":not([init.type=/^(Literal|ArrowFunctionExpression|FunctionExpression|TSAsExpression)$/])"

export default defineConfig(
  globalIgnores(["dist", ".cache"]),
  { linterOptions: { reportUnusedDisableDirectives: "error" } },
  js.configs.recommended,
  { rules: { eqeqeq: ["error", "always", { null: "ignore" }] } },
  {
    files: ["**/*.{js,mjs}"],
    languageOptions: {
      globals: Object.fromEntries(Object.getOwnPropertyNames(globalThis).map((name) => [name, false]))
    }
  },
  {
    files: ["**/*.ts"],
    extends: [tseslint.configs.recommended],
    languageOptions: { parserOptions: { project: "tsconfig.json", tsconfigRootDir: here(".") } },
    rules: {
      // `Effect.gen` takes a generator whether or not it yields.
      "require-yield": "off",
      "@typescript-eslint/await-thenable": "error",
      "@typescript-eslint/no-floating-promises": "error",
      "@typescript-eslint/no-explicit-any": "off",
      // `import { type A }` still loads the module.
      "@typescript-eslint/no-import-type-side-effects": "error",
      "@typescript-eslint/no-empty-object-type": ["error", { allowInterfaces: "with-single-extends" }],
      "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_", ignoreRestSiblings: true }]
    }
  },
  {
    files: ["src/**/*.ts"],
    plugins: { imports },
    rules: {
      "imports/direction": ["error", { root: here("src"), layers }],
      "imports/no-cycle": "error",
      "no-console": "error",
      "no-restricted-imports": [
        "error",
        { patterns: [{ regex: "^effect-rabbitmq(/|$)", message: "Use a relative path, whose direction is checked." }] }
      ],
      "no-restricted-syntax": ["error", { selector: untypedExport, message: "State the type of an exported value." }],
      "@typescript-eslint/explicit-module-boundary-types": "error",
      "@typescript-eslint/no-explicit-any": "error"
    }
  },
  {
    files: ["src/internal/{state,wire}/**/*.ts"],
    rules: {
      "no-restricted-imports": [
        "error",
        { patterns: [{ regex: "^(?!\\.|node:buffer$)", message: "state/ and wire/ use no Effect and do no I/O." }] }
      ],
      "no-restricted-globals": [
        "error",
        ...["process", "fetch", "WebSocket", "setTimeout", "setInterval", "setImmediate", "queueMicrotask"]
      ]
    }
  }
)
