// This process runs on one major of Effect, and a child on the other. Each test runs in both directions.
import { type ChildProcess, spawn } from "node:child_process"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { afterAll, beforeAll, describe, expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Rpc, Topology } from "effect-rabbitmq"
import { fill, poll, untilCount } from "../support/consuming.js"
import { connected, uniqueName } from "../support/live.js"
import { EFFECT_VERSION } from "../support/major.js"
import { broker } from "../support/sharedBroker.js"
import { ORDERS, show } from "./order.js"
import { runStep, type StepName } from "./steps.js"

const OTHER_VERSION = EFFECT_VERSION === 3 ? 4 : 3
const requests = uniqueName("steps")
const directory = mkdtempSync(join(tmpdir(), "offsets-"))
let child: ChildProcess | undefined

beforeAll(() =>
  Effect.gen(function* () {
    const queue = yield* Topology.queue(requests, { type: "classic" })
    const program = fileURLToPath(new URL("otherService.ts", import.meta.url))
    child = spawn(process.execPath, ["--import", "tsx", program, broker.url, requests], {
      env: { ...process.env, EFFECT_VERSION: String(OTHER_VERSION) },
      stdio: ["pipe", "inherit", "inherit"]
    })
    yield* poll(queue.status, ({ consumerCount }) => consumerCount === 1 || child!.exitCode !== null)
  }).pipe(connected(), Effect.runPromise)
)

afterAll(() => {
  child?.kill()
  rmSync(directory, { recursive: true })
})

const here = (name: StepName, queue: string) => runStep(name, { queue, directory })

const there: typeof here = (name, queue) =>
  Effect.flatMap(Rpc.client(), (client) =>
    Effect.map(client.call(requests, { body: JSON.stringify([name, { queue, directory }]) }), ({ text }) => text)
  )

const newQueue = (type: "classic" | "stream") => Topology.queue(uniqueName(), { type })

describe.concurrent.each([
  [EFFECT_VERSION, OTHER_VERSION, here, there],
  [OTHER_VERSION, EFFECT_VERSION, there, here]
] as const)("from Effect %i to Effect %i", (from, to, one, other) => {
  it.scopedLive("JSON keeps its dates, bigints, options, maps, sets and undefined fields", () =>
    Effect.gen(function* () {
      expect([yield* one("version", ""), yield* other("version", "")]).toEqual([String(from), String(to)])
      const { name } = yield* newQueue("classic")
      yield* one("publishOrders", name)
      expect(yield* other("readOrders", name)).toBe(show(ORDERS))
    }).pipe(connected())
  )

  it.scopedLive("a typed call is answered", () =>
    Effect.gen(function* () {
      const { name } = yield* newQueue("classic")
      yield* other("serveEcho", name)
      expect(yield* one("callEcho", name)).toBe(show(ORDERS))
    }).pipe(connected())
  )

  it.scopedLive("a failed message goes on counting through the first release's waiting queues, and is parked", () =>
    Effect.gen(function* () {
      const queue = yield* newQueue("classic")
      yield* fill(queue, ["order"])
      for (const [index, service] of [one, other, one].entries()) {
        expect(yield* service("failOnce", queue.name)).toBe(`order ${index + 1}`)
        // It fails if there is no such queue.
        yield* Topology.checkQueue(`${queue.name}.retry.${[470, 790, 5000][index]}`)
      }
      expect(yield* other("failOnce", queue.name)).toBe("order 4")
      yield* untilCount(`${queue.name}.parked`, 1)
      expect(yield* one("readParked", queue.name)).toBe("order")
    }).pipe(connected())
  )

  it.scopedLive("a stream is read on from the saved offset", () =>
    Effect.gen(function* () {
      const stream = yield* newQueue("stream")
      yield* fill(stream, [1, 2])
      expect(yield* one("readTwoOfStream", stream.name)).toBe("1,2")
      yield* fill(stream, [3, 4])
      expect(yield* other("readTwoOfStream", stream.name)).toBe("3,4")
    }).pipe(connected())
  )
})
