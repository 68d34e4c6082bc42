// Runs one example to its end. A service is used over HTTP first, and then told to stop.
import assert from "node:assert/strict"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { setTimeout as sleep } from "node:timers/promises"
import type { Command } from "./broker/command.js"

const TIMEOUT_MILLIS = 90_000

type Printed = (pattern: RegExp) => Promise<RegExpExecArray>

const driveService = async (printed: Printed, terminate: () => void): Promise<void> => {
  const [, port] = await printed(/Listening on http:\/\/127\.0\.0\.1:(\d+)/)
  const ask = async (path: string, body?: object) => {
    const request = body && { method: "POST", body: JSON.stringify(body) }
    const response = await fetch(`http://127.0.0.1:${port}${path}`, request)
    return { status: response.status, text: await response.text() }
  }
  const statusOf = async (path: string, body?: object) => (await ask(path, body)).status
  assert.equal(await statusOf("/health"), 200, "The health check failed")
  assert.equal(await statusOf("/orders", { id: "" }), 400, "A malformed order was not turned down")
  assert.equal(await statusOf("/orders", { id: "2", item: "piano" }), 202, "An order was not accepted")
  await printed(/moved to queue "example.shipping.parked"/)
  // Asked again, since the consumer now and then holds a parked message for a moment to keep its queue from expiring.
  const answers = async (text: string, path: string, body?: object) => {
    for (let tries = 0; tries < 3; tries++) if ((await ask(path, body)).text.includes(text)) return
    assert.fail(`${path} did not answer with ${text}`)
  }
  await answers("OutOfStock", "/parked")
  await answers('{"replayed":1}', "/parked/replay", {})
  assert.equal(await statusOf("/orders", { id: "1", item: "book" }), 202, "An order was not accepted")
  await printed(/Packing order 1/)
  terminate()
  // A clean stop lets the running handler finish.
  await printed(/Shipped order 1/)
}

export const runExample = async ({ args, cwd, env, file }: Command, isService: boolean): Promise<void> => {
  const child = spawn(file, args, {
    cwd,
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
    if (isService) await driveService(printed, () => child.kill("SIGTERM"))
    const [code, signal] = await ended
    assert.notEqual(signal, "SIGKILL", `It did not exit by itself within ${TIMEOUT_MILLIS / 1000} s`)
    // Effect 4 exits with 130 after a clean stop by a signal.
    assert.ok(code === 0 || (isService && code === 130), `It ended with ${code ?? signal}`)
  } finally {
    child.kill("SIGKILL")
  }
}
