// Runs the examples against one private broker: all of them, or those that the arguments name.
import assert from "node:assert/strict"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { readdirSync } from "node:fs"
import { basename } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { fileURLToPath } from "node:url"
import { Certificates } from "../test/support/certificates.js"
import { startSecureBroker } from "../test/support/secureBroker.js"
import { CLIENT_ID, CLIENT_SECRET, TokenServer } from "../test/support/tokenServer.js"
import type { BrokerHandle } from "./broker/index.js"

const TIMEOUT_MILLIS = 90_000
const root = fileURLToPath(new URL("..", import.meta.url))

type Printed = (pattern: RegExp) => Promise<RegExpExecArray>

const driveService = async (printed: Printed, terminate: () => void): Promise<void> => {
  const [, port] = await printed(/Listening on http:\/\/127\.0\.0\.1:(\d+)/)
  const statusOf = async (path: string, body?: object) => {
    const request = body && { method: "POST", body: JSON.stringify(body) }
    const response = await fetch(`http://127.0.0.1:${port}${path}`, request)
    await response.text()
    return response.status
  }
  assert.equal(await statusOf("/health"), 200, "The health check failed")
  assert.equal(await statusOf("/orders", { id: "" }), 400, "A malformed order was not turned down")
  assert.equal(await statusOf("/orders", { id: "1", item: "book" }), 202, "An order was not accepted")
  await printed(/Packing order 1/)
  terminate()
  // A clean stop lets the running handler finish.
  await printed(/Shipped order 1/)
}

const run = async (name: string, env: NodeJS.ProcessEnv): Promise<void> => {
  const child = spawn(process.execPath, ["--import", "tsx", `examples/${name}.ts`], {
    cwd: root,
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "inherit"],
    timeout: TIMEOUT_MILLIS,
    killSignal: "SIGKILL"
  })
  let output = ""
  let hasEnded = false
  child.stdout.setEncoding("utf8").on("data", (text: string) => {
    output += text
    process.stdout.write(text)
  })
  const ended = once(child, "close").finally(() => (hasEnded = true))
  const printed: Printed = async (pattern) => {
    while (!hasEnded && !pattern.test(output)) await sleep(10)
    return pattern.exec(output) ?? assert.fail(`It ended without printing ${pattern}`)
  }
  try {
    if (name === "service") await driveService(printed, () => child.kill("SIGTERM"))
    const [code, signal] = await ended
    assert.notEqual(signal, "SIGKILL", `It did not exit by itself within ${TIMEOUT_MILLIS / 1000} s`)
    assert.equal(code, 0, `It ended with ${code ?? signal}`)
  } finally {
    child.kill("SIGKILL")
  }
}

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
    HOST: "127.0.0.1",
    PORT: "0"
  }
  const problems: Array<string> = []
  for (const name of names) {
    console.log(`\n==> ${name}`)
    const url = name === "tls" ? `amqps://127.0.0.1:${broker.tlsPort}` : `amqp://127.0.0.1:${broker.port}`
    await run(name, { ...env, AMQP_URL: url }).catch((error: Error) => problems.push(`${name}: ${error.message}`))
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
