// Runs the test suite on each version of RabbitMQ that is named, and says which ones it really ran on.
import { spawnSync } from "node:child_process"
import { findInstallation } from "./broker/choose.js"
import { testVersions } from "./broker/versions.js"

const { hasPassed, lines } = await testVersions(process.argv.slice(2), {
  find: (wanted) => findInstallation(wanted, console.log),
  test: (version, effect) => {
    console.log(`\n==> npm test on RabbitMQ ${version ?? "of the launcher's choice"}, with Effect ${effect}`)
    const env = { ...process.env, RABBITMQ_VERSION: version, EFFECT_VERSION: String(effect) }
    return spawnSync("npm", ["test"], { env, stdio: "inherit" }).status === 0
  }
})
console.log(`\n${lines.join("\n")}`)
if (!hasPassed) process.exitCode = 1
