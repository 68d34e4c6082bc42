import { fileURLToPath } from "node:url"
import { defineConfig, type Plugin } from "vitest/config"
import { redirect } from "./test/effect4/redirect.js"
import { EFFECT_VERSION } from "./test/support/major.js"

const src = fileURLToPath(new URL("src", import.meta.url))
const register = new URL("test/effect4/register.js", import.meta.url)

const onEffect4: Plugin = {
  name: "effect4",
  enforce: "pre",
  resolveId(specifier, importer) {
    const target = redirect(specifier, importer)
    return target === specifier ? undefined : this.resolve(target, importer)
  }
}

export default defineConfig({
  plugins: EFFECT_VERSION === 4 ? [onEffect4] : [],
  resolve: {
    alias: [
      { find: /^effect-rabbitmq$/, replacement: `${src}/index.ts` },
      { find: /^effect-rabbitmq\/(.+)$/, replacement: `${src}/$1.ts` },
      { find: /^#effect\/(.+)$/, replacement: `${src}/internal/effect/v${EFFECT_VERSION}/$1.ts` }
    ]
  },
  test: {
    include: ["test/**/*.test.ts"],
    typecheck: {
      enabled: true,
      include: ["test/types/*.test-d.ts", ...(EFFECT_VERSION === 4 ? ["test/effect4/*.test-d.ts"] : [])],
      tsconfig: `test/types/tsconfig${EFFECT_VERSION === 4 ? ".v4" : ""}.json`
    },
    // The programs that tests start run on the same major.
    env: { NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ""} --import ${register.href}` },
    // Their imports of "effect" must be redirected too.
    server: { deps: { inline: [/platform-node4/, /opentelemetry4/] } },
    globalSetup: ["test/support/globalSetup.ts"],
    testTimeout: 60_000,
    hookTimeout: 180_000,
    // The brokers need processor time too, and tests of heartbeats and deadlines fail when they are starved.
    minWorkers: 1,
    maxWorkers: 2
  }
})
