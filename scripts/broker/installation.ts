// Finds a RabbitMQ to run: the one installed, or packages unpacked into the cache.
import { existsSync, readdirSync, readFileSync, realpathSync } from "node:fs"
import { mkdir, rename } from "node:fs/promises"
import { delimiter, dirname, join, resolve } from "node:path"
import { fileURLToPath } from "node:url"
import { debianApt, systemApt } from "./apt.js"
import { run } from "./command.js"
import { ertsFolder, relocate } from "./relocate.js"
import { Sandbox } from "./Sandbox.js"

export interface Installation {
  /** Holds `rabbitmq-server` and `rabbitmqctl`. */
  readonly scripts: string
  /** Holds `erl` and `epmd`. */
  readonly erlang: string
  readonly version: string
}

type Log = (line: string) => void

/** The Debian suite that carries each release series. The contents of sid move, hence `checkVersion`. */
const SUITES = new Map([
  ["3.10", "bookworm"],
  ["4.0", "trixie"],
  ["4.3", "sid"]
])

/** The scripts on Debian's PATH switch to the `rabbitmq` user; these do not. */
const INNER_SCRIPTS = "usr/lib/rabbitmq/bin"
const HOMEBREW = ["/opt/homebrew/opt", "/usr/local/opt", "/home/linuxbrew/.linuxbrew/opt"]

/** The broker and its libraries. The rest of its dependencies serve Debian's service scripts. */
const RUNTIME_PACKAGE = /^(rabbitmq-server$|erlang|esl-erlang|zlib|openssl-provider|lib(?!perl|python|.*-perl$))/

const INSTALL_LINES: ReadonlyArray<readonly [system: RegExp, line: string]> = [
  [/darwin/, "brew install rabbitmq"],
  [/fedora|rhel/, "sudo dnf install rabbitmq-server"],
  [/suse/, "sudo zypper install rabbitmq-server"],
  [/arch/, "sudo pacman -S rabbitmq"],
  [/alpine/, "sudo apk add rabbitmq-server"],
  [/win32/, "choco install rabbitmq"]
]

const osRelease = (key: string): string => {
  const text = existsSync("/etc/os-release") ? readFileSync("/etc/os-release", "utf8") : ""
  return new RegExp(`^${key}="?([^"\\n]*)`, "m").exec(text)?.[1] ?? ""
}

const systemNames = (): string => `${process.platform} ${osRelease("ID")} ${osRelease("ID_LIKE")}`

const unavailable = (problem: string): Error => {
  const install = INSTALL_LINES.find(([system]) => system.test(systemNames()))?.[1] ?? "brew install rabbitmq"
  return new Error(
    `${problem}\nInstall RabbitMQ with:  ${install}\n` +
      "Or use a running broker:  AMQP_URL=amqp://guest:guest@localhost:5672 npm start"
  )
}

export const checkVersion = (found: string, wanted: string): void => {
  if (!`${found}.`.startsWith(`${wanted}.`)) throw new Error(`Asked for RabbitMQ ${wanted}, but got ${found}`)
}

/** Debian's layout has the version in a folder name, which saves starting Erlang to ask. */
const versionInPath = (scripts: string): string | undefined =>
  /rabbitmq_server-(\d+\.\d+\.\d+)/.exec(realpathSync(join(scripts, "rabbitmq-server")))?.[1]

const findInstalled = async (): Promise<Installation | undefined> => {
  const path = (process.env.PATH ?? "").split(delimiter).filter((folder) => folder !== "")
  const kegs = HOMEBREW.filter((folder) => existsSync(folder))
  const scripts = [`/${INNER_SCRIPTS}`, ...kegs.map((folder) => join(folder, "rabbitmq/sbin")), ...path].find(
    (folder) => existsSync(join(folder, "rabbitmq-server"))
  )
  if (scripts === undefined) return undefined

  // Homebrew keeps a versioned Erlang off the PATH.
  const erlangKegs = kegs.flatMap((folder) =>
    readdirSync(folder).flatMap((name) => (/^erlang(@|$)/.test(name) ? [join(folder, name, "bin")] : []))
  )
  const erlang = [...path, ...erlangKegs]
    .filter((folder) => existsSync(join(folder, "erl")))
    .flatMap((folder) => [folder, dirname(realpathSync(join(folder, "erl")))])
    .find((folder) => existsSync(join(folder, "epmd")))
  if (erlang === undefined)
    throw unavailable(`RabbitMQ is in ${scripts}, but Erlang's erl and epmd are not on the PATH.`)

  const env = { ...process.env, PATH: [erlang, ...path].join(delimiter) }
  const version = versionInPath(scripts) ?? (await run({ file: join(scripts, "rabbitmqctl"), args: ["version"], env }))
  return { scripts: resolve(scripts), erlang: resolve(erlang), version: version.trim() }
}

const readUnpacked = async (root: string, wanted: string | undefined): Promise<Installation> => {
  const scripts = join(root, INNER_SCRIPTS)
  const version = versionInPath(scripts)
  if (version === undefined) throw new Error(`Cannot tell the version of the RabbitMQ in ${root}`)
  if (wanted !== undefined) checkVersion(version, wanted)
  return { scripts, erlang: join(await ertsFolder(root), "bin"), version }
}

/** Builds the tree under another name and renames it, so the cache holds a complete tree or none. */
const download = async (root: string, suite: string | undefined, wanted: string | undefined): Promise<void> => {
  await mkdir(dirname(root), { recursive: true })
  const sandbox = new Sandbox(`${root}.partial-`)
  try {
    const staged = join(sandbox.dir, "root")
    const apt = await (suite === undefined ? systemApt(sandbox) : debianApt(sandbox, suite))
    const packages = (await apt.closure("rabbitmq-server")).filter((name) => RUNTIME_PACKAGE.test(name))
    await apt.unpack(packages, staged)
    await relocate(staged)
    await readUnpacked(staged, wanted)
    await rename(staged, root).catch((error: unknown) => {
      // Another process finished first, and its tree is as good as ours.
      if (!existsSync(root)) throw error
    })
  } finally {
    await sandbox.dispose()
  }
}

const fromCache = async (wanted: string | undefined, log: Log): Promise<Installation> => {
  const suite = wanted === undefined ? undefined : SUITES.get(wanted)
  if (wanted !== undefined && suite === undefined) {
    throw new Error(`The RabbitMQ version must be one of ${[...SUITES.keys()].join(", ")}, not "${wanted}"`)
  }
  if (!/debian|ubuntu/.test(systemNames())) {
    throw unavailable(
      wanted === undefined
        ? "RabbitMQ is not installed."
        : `RabbitMQ ${wanted} can be fetched only on Debian and Ubuntu. Unset RABBITMQ_VERSION to use an installed one.`
    )
  }

  const cache = resolve(process.env.RABBITMQ_CACHE || fileURLToPath(new URL("../../.cache", import.meta.url)))
  const root = join(cache, `rabbitmq-${suite ?? (osRelease("VERSION_CODENAME") || osRelease("ID"))}-${process.arch}`)
  if (!existsSync(root)) {
    log(`Downloading RabbitMQ ${wanted === undefined ? "" : `${wanted} `}into ${cache} (first run only)`)
    await download(root, suite, wanted)
  }
  return readUnpacked(root, wanted)
}

/** `wanted` is a release series such as "4.0". Without it, any RabbitMQ will do. */
export const findInstallation = async (wanted: string | undefined, log: Log): Promise<Installation> => {
  if (process.platform === "win32") throw unavailable("A private broker cannot be started on Windows: set AMQP_URL.")
  return wanted !== undefined
    ? fromCache(wanted, log)
    : fromCache("4.3", log).catch(async () => (await findInstalled()) ?? fromCache(undefined, log))
}
