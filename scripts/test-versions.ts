// Runs the test suite on each version of RabbitMQ that is named, and says which ones it really ran on.
import { spawnSync } from "node:child_process"
import { findInstallation } from "./broker/choose.js"
import { testVersions } from "./broker/versions.js"

/** These tests use no broker, so each major of Effect needs them only once. */
const WITHOUT_REPEATS = [
  "--typecheck.enabled=false",
  "--exclude=test/internal/{amqp091,amqp10,bytes,data,effect,errors,reconnect,stream,transport}/**",
  "--exclude=test/scripts/!(launcher).test.ts"
]
const testedMajors = new Set<number>()

const { hasPassed, lines } = await testVersions(process.argv.slice(2), {
  find: (wanted) => findInstallation(wanted, console.log),
  test: (version, effect) => {
    console.log(`\n==> npm test on RabbitMQ ${version ?? "of the launcher's choice"}, with Effect ${effect}`)
    const env = { ...process.env, RABBITMQ_VERSION: version, EFFECT_VERSION: String(effect) }
    const flags = testedMajors.has(effect) ? WITHOUT_REPEATS : []
    testedMajors.add(effect)
    return spawnSync("npm", ["test", "--", ...flags], { env, stdio: "inherit" }).status === 0
  }
})
console.log(`\n${lines.join("\n")}`)
if (!hasPassed) process.exitCode = 1
