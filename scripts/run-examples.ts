// Runs the examples against one private broker: all of them, or those that the arguments name.
import { readdirSync } from "node:fs"
import { basename } from "node:path"
import { fileURLToPath } from "node:url"
import { Certificates } from "../test/support/certificates.js"
import { startSecureBroker } from "../test/support/secureBroker.js"
import { CLIENT_ID, CLIENT_SECRET, TokenServer } from "../test/support/tokenServer.js"
import type { BrokerHandle } from "./broker/index.js"
import { runExample } from "./example-process.js"

const root = fileURLToPath(new URL("..", import.meta.url))

const leftovers = async (broker: BrokerHandle): Promise<Array<string>> => {
  const lists = await Promise.all(["list_queues", "list_exchanges"].map((list) => broker.ctl(list, "name", "--silent")))
  return lists.flatMap((list) => list.split("\n")).filter((name) => name.trim() !== "" && !name.startsWith("amq."))
}

const runAll = async (names: ReadonlyArray<string>, broker: BrokerHandle, certificates: Certificates) => {
  const tokens = await TokenServer.start({ lifetimeSeconds: 60 })
  const env = {
    AMQP_CA_FILE: certificates.ca.certFile,
    AMQP_CERT_FILE: certificates.client.certFile,
    AMQP_KEY_FILE: certificates.client.keyFile,
    OAUTH_TOKEN_URL: tokens.tokenUrl,
    OAUTH_CLIENT_ID: CLIENT_ID,
    OAUTH_CLIENT_SECRET: CLIENT_SECRET,
    STREAM_URL: broker.streamUrl,
    HOST: "127.0.0.1",
    PORT: "0"
  }
  const problems: Array<string> = []
  for (const name of names) {
    console.log(`\n==> ${name}`)
    const url = name === "tls" ? `amqps://127.0.0.1:${broker.tlsPort}` : `amqp://127.0.0.1:${broker.port}`
    const args = ["--import", "tsx", `examples/${name}.ts`]
    const command = { file: process.execPath, args, cwd: root, env: { ...env, AMQP_URL: url } }
    await runExample(command, name === "service").catch((error: Error) => problems.push(`${name}: ${error.message}`))
  }
  await tokens.close()
  return [...problems, ...(await leftovers(broker)).map((name) => `"${name}" was left on the broker`)]
}

const known = readdirSync(`${root}examples`).flatMap((file) => (file.endsWith(".ts") ? [basename(file, ".ts")] : []))
const asked = process.argv.slice(2).map((argument) => basename(argument, ".ts"))
const unknown = asked.filter((name) => !known.includes(name))
if (unknown.length > 0) {
  console.error(`There is no example named ${unknown.join(" or ")}. Choose from ${known.join(", ")}.`)
  process.exit(2)
}

const certificates = new Certificates()
process.once("exit", () => certificates.remove())
const broker = await startSecureBroker(certificates)
const problems = await runAll(asked.length > 0 ? asked : known, broker, certificates).finally(() => broker.dispose())
console.log(`\n${problems.length === 0 ? "Every example passed." : problems.join("\n")}`)
process.exitCode = problems.length === 0 ? 0 : 1
