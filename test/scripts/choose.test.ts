import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { afterEach, beforeEach, describe, expect, it, vi } from "vitest"
import { type Download, fromCache } from "../../scripts/broker/cache.js"
import { findInstallation, type Sources } from "../../scripts/broker/choose.js"
import { condaDownload } from "../../scripts/broker/conda.js"
import { debianDownload } from "../../scripts/broker/debian.js"
import { isVersion } from "../../scripts/broker/installation.js"
import { testVersions } from "../../scripts/broker/versions.js"

/** The version that each source has. One that is left out does not exist, and "" fails. */
interface Machine {
  readonly installed?: string
  readonly debian?: Readonly<Record<string, string>>
  readonly conda?: string
}

const DEBIAN = { sid: "4.3.6", trixie: "4.0.5", bookworm: "3.10.8" }

const sourcesOf = ({ conda, debian, installed }: Machine): Sources => {
  const of = (version: string) => ({ version, scripts: "", erlang: "" })
  return {
    installed: () => Promise.resolve(installed === undefined ? undefined : of(installed)),
    debian: (version) => debian && debianDownload(version),
    conda: (version) => (conda === undefined ? undefined : { ...debianDownload("4.0")!, key: "conda", version }),
    system: () => undefined,
    fetch: ({ key, version }) => {
      const offered = (key === "conda" ? conda : debian?.[key]) ?? ""
      return isVersion(offered, version!) ? Promise.resolve(of(offered)) : Promise.reject(new Error("It has moved"))
    }
  }
}

const choose = (machine: Machine, wanted?: string, log: (line: string) => void = () => {}) =>
  findInstallation(wanted, log, sourcesOf(machine))

describe("the choice of a broker", () => {
  it.each<[string, Machine]>([
    ["4.3.6", { debian: DEBIAN, conda: "4.2.5", installed: "4.1.0" }],
    ["4.3.1", { debian: DEBIAN, installed: "4.3.1" }],
    ["4.0.5", { debian: { ...DEBIAN, sid: "5.0.0" }, installed: "3.13.7" }],
    ["4.2.5", { debian: { bookworm: "3.10.8" }, conda: "4.2.5", installed: "3.13.7" }],
    ["3.10.8", { debian: { bookworm: "3.10.8" }, conda: "" }],
    ["4.1.0", { installed: "4.1.0", conda: "4.2.5" }],
    ["4.2.5", { installed: "3.13.7", conda: "4.2.5" }],
    ["3.13.7", { installed: "3.13.7", conda: "" }]
  ])("is %s on %j", async (version, machine) => {
    expect(await choose(machine)).toMatchObject({ version })
  })

  it("says what it passed over, and why", async () => {
    const lines: Array<string> = []
    await choose({ debian: { ...DEBIAN, sid: "" } }, undefined, (line) => lines.push(line))
    expect(lines).toEqual(["Cannot use RabbitMQ 4.3 from Debian sid. It has moved"])
  })

  it("is never another version than the one that was asked for", async () => {
    const machine = { debian: { ...DEBIAN, sid: "4.4.0" }, conda: "4.2.5", installed: "4.30.0" }
    await expect(choose(machine, "4.3")).rejects.toThrow(/RabbitMQ 4\.3 cannot be had.*It has moved/s)
    await expect(choose(machine, "4.0.9")).rejects.toThrow("cannot be had")
    await expect(choose(machine, "latest")).rejects.toThrow("cannot be had")
    expect(await choose(machine, "4.2")).toMatchObject({ version: "4.2.5" })
  })

  it("fails with one line that says how to get one", async () => {
    await expect(choose({})).rejects.toThrow(/^[^\n]*install it \(.*rabbitmq.*micromamba, mamba or conda[^\n]*$/)
  })
})

describe("a download", () => {
  let dir: string
  beforeEach(() => {
    dir = mkdtempSync(join(tmpdir(), "launcher-test-"))
    vi.stubEnv("RABBITMQ_CACHE", join(dir, "cache"))
  })
  afterEach(() => {
    vi.unstubAllEnvs()
    rmSync(dir, { recursive: true })
  })

  const script = (path: string, text: string) => {
    mkdirSync(dirname(path), { recursive: true })
    writeFileSync(path, `#!/bin/sh\n${text}\n`, { mode: 0o755 })
  }
  /** Packages of this version, whose Erlang does not run. */
  const broken = (version: string): Download => ({
    ...debianDownload("4.3")!,
    unpack: vi.fn((_, root: string) => {
      script(join(root, "usr/lib/rabbitmq/bin/rabbitmq-server"), "exit 1")
      script(join(root, "usr/lib/erlang/erts-16/bin/epmd"), "echo missing symbol; exit 1")
      mkdirSync(join(root, `usr/lib/rabbitmq/plugins/rabbit-${version}`), { recursive: true })
      return Promise.resolve()
    })
  })
  const fetch = (download: Download, retries = false) => fromCache(download, { log: () => {}, retries })

  it.each([
    ["4.4.0", "Asked for RabbitMQ 4.3, but got 4.4.0"],
    ["4.3.9", "missing symbol"]
  ])("is not kept if it has another version or does not start: %s", async (version, problem) => {
    await expect(fetch(broken(version))).rejects.toThrow(problem)
    expect(readdirSync(join(dir, "cache"))).toEqual([`rabbitmq-sid-${process.arch}.failed`])
  })

  it("that has just failed is tried again only on request", async () => {
    const download = broken("4.4.0")
    await expect(fetch(download)).rejects.toThrow()
    await expect(fetch(download)).rejects.toThrow(/within the last hour.*got 4\.4\.0/s)
    expect(download.unpack).toHaveBeenCalledTimes(1)
    await expect(fetch(download, true)).rejects.toThrow()
    expect(download.unpack).toHaveBeenCalledTimes(2)
  })

  it.each(["micromamba", "mamba", "conda"])("asks %s for conda-forge's package and no other channel", async (name) => {
    const path = process.env.PATH
    vi.stubEnv("PATH", join(dir, "bin"))
    expect(condaDownload("4")).toBeUndefined()
    script(join(dir, "bin", name), `echo "$@" > "${dir}/asked"; exit 1`)
    const download = condaDownload("4")!
    vi.stubEnv("PATH", path)
    await expect(fetch(download)).rejects.toThrow(name)
    expect(readFileSync(join(dir, "asked"), "utf8")).toMatch(
      /--override-channels --channel conda-forge rabbitmq-server=4\n$/
    )
    expect(existsSync(join(dir, `cache/rabbitmq-conda-4-${process.arch}`))).toBe(false)
  })
})

describe("the suite on several versions", () => {
  const runOn = (machine: Machine, failing?: string) =>
    testVersions(["4.3", "4.0", "3.10"], {
      find: (wanted) => choose(machine, wanted),
      test: (wanted) => failing === undefined || wanted !== failing
    })

  it("passes without a version that cannot be had, and says so", async () => {
    expect(await runOn({ debian: { ...DEBIAN, sid: "" } })).toEqual({
      hasPassed: true,
      lines: [
        "RabbitMQ 4.3: NOT TESTED, as it cannot be had",
        "RabbitMQ 4.0.5, Effect 3: passed",
        "RabbitMQ 4.0.5, Effect 4: passed",
        "RabbitMQ 3.10.8, Effect 4: passed"
      ]
    })
  })

  it("also runs on what the launcher falls back to", async () => {
    const { hasPassed, lines } = await runOn({ conda: "4.2.5" })
    expect([hasPassed, lines.at(-1)]).toEqual([true, "RabbitMQ 4.2.5, Effect 4: passed"])
  })

  it("fails if it fails on one, or if no RabbitMQ 4 was tested", async () => {
    expect(await runOn({ debian: DEBIAN }, "4.0")).toMatchObject({ hasPassed: false })
    expect(await runOn({ debian: { bookworm: "3.10.8" } })).toMatchObject({ hasPassed: false })
  })
})
