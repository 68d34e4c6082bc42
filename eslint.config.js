import js from "@eslint/js"
import { defineConfig, globalIgnores } from "eslint/config"
import { fileURLToPath } from "node:url"
import tseslint from "typescript-eslint"
import imports from "./scripts/lint/imports.js"

const here = (path) => fileURLToPath(new URL(path, import.meta.url))

/** From the top. Imports, of types too, go sideways or down. */
const amqp091 = (...parts) => parts.map((part) => `internal/amqp091/${part}`)
const stream = (...parts) => parts.map((part) => `internal/stream/${part}`)
const layers = [
  ["*"],
  amqp091("testBroker", "channel", "rpc", "streams", "contract", "parked", "handles.ts"),
  amqp091("consuming"),
  amqp091("publishing"),
  amqp091("topology"),
  amqp091("managed"),
  amqp091("raw"),
  stream("consuming", "publishing"),
  stream("topology"),
  stream("managed"),
  stream("raw", "message"),
  // Nothing below this line knows a protocol, but for the pure parts of each, which `protocols` keeps apart.
  ["internal/publishing"],
  ["internal/reconnect", "internal/handlers"],
  ["internal/transport"],
  ["internal/credentials", "internal/message", "internal/telemetry", "internal/topology"],
  ["internal/errors", "AmqpError.ts"],
  ["internal/effect"],
  // Pure from here on: no Effect and no I/O, and being the lowest layers, none through an import either.
  [...amqp091("state"), ...stream("state")],
  [...amqp091("wire"), ...stream("wire"), "internal/amqp10"],
  ["internal/bytes", "internal/data"]
]

/** Only a public module, or a file of the same folder, may import from one of these. */
const protocols = ["internal/amqp091", "internal/stream"]

const untypedExport =
  "ExportNamedDeclaration > VariableDeclaration > VariableDeclarator:not([id.typeAnnotation])" +
  ":not([init.type=/^(Literal|ArrowFunctionExpression|FunctionExpression|TSAsExpression)$/])"

const ownName = { regex: "^effect-rabbitmq(/|$)", message: "Use a relative path, whose direction is checked." }
const effect3Only =
  "Either|ExecutionStrategy|Fiber(Id|Refs?)|Metric(Boundaries|Key)|ScheduleIntervals?|SortedSet|Test.*"
const restrictImports = (...patterns) => ({ "no-restricted-imports": ["error", { patterns: [ownName, ...patterns] }] })

/** Effect 4 runs a fiber within each of these calls, or starts a child late and always interruptible. */
const bannedForEffect4 = [
  "callback",
  "doneUnsafe",
  "interruptUnsafe",
  "openUnsafe",
  "forkChild",
  "forkDetach",
  "forkIn"
]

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
    languageOptions: {
      parserOptions: {
        project: ["tsconfig.json", "test/types/tsconfig.v4.json", "tsconfig.v4.json"],
        tsconfigRootDir: here(".")
      }
    },
    rules: {
      // `Effect.gen` takes a generator whether or not it yields.
      "require-yield": "off",
      "@typescript-eslint/await-thenable": "error",
      "@typescript-eslint/no-floating-promises": "error",
      "@typescript-eslint/no-explicit-any": "off",
      // `import { type A }` still loads the module.
      "@typescript-eslint/no-import-type-side-effects": "error",
      "@typescript-eslint/no-empty-object-type": ["error", { allowInterfaces: "with-single-extends" }],
      "@typescript-eslint/no-unused-vars": [
        "error",
        { argsIgnorePattern: "^_", varsIgnorePattern: "^_$", ignoreRestSiblings: true }
      ]
    }
  },
  {
    files: ["src/**/*.ts"],
    plugins: { imports },
    rules: {
      "imports/direction": ["error", { root: here("src"), layers, protocols }],
      "imports/no-cycle": "error",
      "no-console": "error",
      ...restrictImports({
        regex: `^(effect$|effect4|@effect/|effect/(${effect3Only})$)|/v[34]/`,
        message: 'This differs by major. Put it in internal/effect/v3 and v4, and import that as "#effect/name".'
      }),
      "no-restricted-properties": [
        "error",
        ...bannedForEffect4.map((property) => ({ property, message: "Use what internal/effect/v4 has in its place." }))
      ],
      "no-restricted-syntax": ["error", { selector: untypedExport, message: "State the type of an exported value." }],
      "@typescript-eslint/explicit-module-boundary-types": "error",
      "@typescript-eslint/no-explicit-any": "error"
    }
  },
  // Its packages are installed only by the package check, which compiles it.
  { files: ["examples/effect4/*.ts"], extends: [tseslint.configs.disableTypeChecked] },
  {
    files: ["src/internal/effect/v3/*.ts"],
    rules: restrictImports(
      { regex: "^@effect/", allowTypeImports: true, message: "It is an optional peer: load it with import()." },
      { regex: `^effect/(${effect3Only})$`, message: 'Take it from "effect", so that checkMajor.ts gets to run.' }
    )
  },
  // It is loaded on demand, after checkMajor.ts has run.
  { files: ["src/internal/effect/v3/testClock.ts"], rules: restrictImports() },
  {
    files: ["src/internal/effect/v4/**/*.ts"],
    rules: restrictImports({ regex: "^(effect(/|$)|@effect/)", message: 'Import Effect 4 as "effect4/Name".' })
  },
  {
    files: ["src/internal/effect/v4/{fibers,steps,names/Deferred,names/Effect}.ts"],
    rules: { "no-restricted-properties": "off" }
  },
  {
    files: ["src/internal/{amqp091/state,amqp091/wire,amqp10,stream/state,stream/wire,bytes,data}/**/*.ts"],
    rules: {
      "no-restricted-imports": [
        "error",
        {
          patterns: [
            { regex: "^(?!\\.|node:buffer$)", message: "This folder is pure: it uses no Effect and does no I/O." }
          ]
        }
      ],
      "no-restricted-globals": [
        "error",
        ...["process", "fetch", "WebSocket", "setTimeout", "setInterval", "setImmediate", "queueMicrotask"]
      ]
    }
  }
)
