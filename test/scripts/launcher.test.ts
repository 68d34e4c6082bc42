import { type ChildProcess, execFileSync, fork } from "node:child_process"
import { existsSync, readdirSync, readFileSync } from "node:fs"
import { dirname } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { fileURLToPath } from "node:url"
import { type ConfirmChannel, connect } from "amqplib"
import { afterAll, beforeAll, describe, expect, it, vi } from "vitest"
import { type BrokerDescriptor, type BrokerNode, startBroker } from "../../scripts/broker/index.js"

const isLinux = process.platform === "linux"
const hasSs = isLinux && ["/usr/bin/ss", "/bin/ss", "/usr/sbin/ss"].some((path) => existsSync(path))

const folderOf = (descriptor: BrokerDescriptor): string => dirname(dirname(descriptor.logFile))

/** Every process of a broker has the broker's folder as its home, and the watchdog has it as an argument. */
const processesOf = (folder: string): Array<string> =>
  readdirSync("/proc").filter((pid) => {
    try {
      return (
        /^\d+$/.test(pid) &&
        ["cmdline", "environ"].some((file) => readFileSync(`/proc/${pid}/${file}`).includes(folder))
      )
    } catch {
      return false
    }
  })

const withChannel = async <A>(url: string, use: (channel: ConfirmChannel) => Promise<A>): Promise<A> => {
  const connection = await connect(url)
  try {
    return await use(await connection.createConfirmChannel())
  } finally {
    await connection.close()
  }
}

describe("a private broker", () => {
  let node: BrokerNode
  beforeAll(async () => {
    node = await startBroker({
      files: { "tls/ca.pem": "any content" },
      config: { channel_max: 77 }
    })
  })
  afterAll(() => node?.dispose())

  it("takes its configuration and files", async () => {
    const script = `{application:get_env(rabbit, channel_max), filelib:is_file("tls/ca.pem")}.`
    expect(await node.ctl("eval", script)).toMatch(/77.*true/s)
    expect(await node.logs()).toContain(`RabbitMQ ${node.version}`)
  })

  it.runIf(hasSs)("listens on loopback only", async () => {
    // RabbitMQ 3.10 starts it on some boots only.
    expect(await node.ctl("eval", "application:ensure_all_started(syslog).")).toMatch(/^\{ok,/)
    const pids = processesOf(folderOf(node.descriptor))
    const addresses = execFileSync("ss", ["-Hltunp"], { encoding: "utf8" })
      .split("\n")
      .filter((line) => pids.some((pid) => line.includes(`pid=${pid},`)))
      .map((line) => line.split(/\s+/)[4])
    // AMQP, distribution and epmd.
    expect(addresses.length).toBeGreaterThanOrEqual(3)
    for (const address of addresses) expect(address).toMatch(/^(127\.0\.0\.1|\[::1\]):\d+$/)
  })

  it("keeps confirmed messages through a stop and a kill", async () => {
    const publish = (text: string) =>
      withChannel(node.url, async (channel) => {
        await channel.assertQueue("kept", { durable: true, arguments: { "x-queue-type": "quorum" } })
        channel.sendToQueue("kept", Buffer.from(text), { persistent: true })
        await channel.waitForConfirms()
      })

    for (const end of ["stop", "kill"] as const) {
      await publish(end)
      await node[end]()
      await expect(connect(node.url)).rejects.toThrow("ECONNREFUSED")
      await node.start()
    }

    const bodies: Array<string> = []
    await withChannel(node.url, async (channel) => {
      await channel.consume("kept", (message) => void bodies.push(String(message?.content)))
      await vi.waitFor(() => expect(bodies).toEqual(["stop", "kill"]), 20_000)
    })
  })

  it("answers nothing while it is paused, and goes on when it is resumed", () =>
    withChannel(node.url, async (channel) => {
      await node.pause()
      const answer = channel.checkExchange("amq.direct").then(() => "answered")
      expect(await Promise.race([answer, sleep(500, "silent")])).toBe("silent")
      await node.resume()
      expect(await answer).toBe("answered")
    }))

  it.each(["stop", "kill"] as const)("can %s while it is paused", async (end) => {
    await node.pause()
    await node[end]()
    await expect(connect(node.url)).rejects.toThrow("ECONNREFUSED")
    await node.start()
  })

  it.runIf(isLinux)("leaves nothing after dispose, even if it is paused", async () => {
    const folder = folderOf(node.descriptor)
    await node.pause()
    await node.dispose()
    expect(existsSync(folder)).toBe(false)
    await vi.waitFor(() => expect(processesOf(folder)).toEqual([]), 20_000)
  })
})

describe.runIf(isLinux)("a process that owns a broker", () => {
  const endings: Record<string, (owner: ChildProcess) => void> = {
    // As a terminal does it: to the whole process group.
    "Ctrl-C": (owner) => process.kill(-(owner.pid as number), "SIGINT"),
    SIGKILL: (owner) => owner.kill("SIGKILL")
  }

  it.each(Object.entries(endings))("leaves nothing after %s", async (_, end) => {
    const owner = fork(fileURLToPath(new URL("brokerOwner.ts", import.meta.url)), {
      execArgv: ["--import", "tsx"],
      detached: true,
      silent: true
    })
    try {
      let errors = ""
      owner.stderr?.on("data", (text: Buffer) => (errors += String(text)))
      const descriptor = await new Promise<BrokerDescriptor>((resolve, reject) => {
        owner.once("message", resolve).once("close", () => reject(new Error(errors)))
      })
      const folder = folderOf(descriptor)
      expect(processesOf(folder).length).toBeGreaterThanOrEqual(3)

      end(owner)
      await vi.waitFor(() => expect([processesOf(folder), existsSync(folder)]).toEqual([[], false]), 20_000)
    } finally {
      owner.kill("SIGKILL")
    }
  })
})

it("names the versions it knows when asked for another", async () => {
  await expect(startBroker({ version: "2.7" })).rejects.toThrow("3.10, 4.0, 4.3")
})
