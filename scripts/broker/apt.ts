// Downloads and unpacks Debian packages with apt's state in a folder of our own: no root, no change to the system.
import { copyFile, mkdir, readdir, readFile, writeFile } from "node:fs/promises"
import { join } from "node:path"
import type { Sandbox } from "./Sandbox.js"

/** The system's hooks would refresh or delete files outside our folder. */
const HOOKS = ["Pre-Invoke", "Post-Invoke", "Post-Invoke-Success", "Post-Invoke-Stats"]

export interface Apt {
  /** The names of `name` and of all that it depends on, whether or not the system has them. */
  closure(name: string): Promise<Array<string>>
  unpack(names: ReadonlyArray<string>, target: string): Promise<void>
  /** The address of Debian's main archive, if it is among the sources. */
  debianMirror(): Promise<string | undefined>
}

/** Replaces the system's sources and keys. */
interface Source {
  readonly line: string
  readonly keyring: string
}

const openApt = async (sandbox: Sandbox, name: string, source?: Source): Promise<Apt> => {
  const dir = join(sandbox.dir, `apt-${name}`)
  const env = { ...process.env, LC_ALL: "C" }
  for (const folder of ["lists/partial", "archives/partial", "keys", "empty"]) {
    await mkdir(join(dir, folder), { recursive: true })
  }

  const settings: Record<string, string> = {
    "Dir::State": dir,
    "Dir::State::lists": join(dir, "lists"),
    "Dir::State::status": join(dir, "status"),
    "Dir::Cache": dir,
    "Dir::Log": dir,
    "Acquire::Languages": "none",
    "Acquire::Retries": "3",
    ...(source !== undefined && {
      "Dir::Etc::sourcelist": join(dir, "sources.list"),
      "Dir::Etc::sourceparts": join(dir, "empty"),
      "Dir::Etc::preferences": join(dir, "preferences"),
      "Dir::Etc::preferencesparts": join(dir, "empty"),
      // Not the source's signed-by option, which cannot take a path with a space in it.
      "Dir::Etc::trusted": join(dir, "trusted.gpg"),
      "Dir::Etc::trustedparts": join(dir, "keys"),
      "APT::Default-Release": ""
    })
  }
  const config = [
    ...HOOKS.map((hook) => `#clear APT::Update::${hook};`),
    ...Object.entries(settings).map(([key, value]) => `${key} "${value}";`)
  ]
  await writeFile(join(dir, "apt.conf"), config.join("\n") + "\n")
  await writeFile(join(dir, "status"), "")
  if (source !== undefined) {
    await writeFile(join(dir, "sources.list"), source.line + "\n")
    await copyFile(source.keyring, join(dir, "keys/debian.gpg"))
  }

  const aptGet = (args: ReadonlyArray<string>, cwd = dir) =>
    sandbox.run({ file: "apt-get", args: ["-c", join(dir, "apt.conf"), "-q", ...args], env, cwd })

  // One broken third-party source is no reason to give up, but it may explain a later failure.
  const updateFailure = await aptGet(["update", "-o", "APT::Update::Error-Mode=any"]).then(
    () => undefined,
    (error: Error) => error
  )
  const explain = (error: Error): never => {
    throw updateFailure ? new Error(`${error.message}\n\nBefore that, ${updateFailure.message}`) : error
  }

  return {
    closure: async (name) => {
      const plan = await aptGet(["install", "--simulate", "--no-install-recommends", name]).catch(explain)
      return plan.match(/(?<=^Inst )\S+/gm) ?? []
    },
    unpack: async (names, target) => {
      const downloads = join(dir, `download-${names[0]}`)
      await mkdir(downloads)
      await aptGet(["download", ...names], downloads).catch(explain)
      for (const file of await readdir(downloads)) {
        await sandbox.run({ file: "dpkg-deb", args: ["--extract", join(downloads, file), target], env })
      }
    },
    debianMirror: async () => {
      const mirrors = await aptGet(["indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian"])
      return /\S+/.exec(mirrors)?.[0]
    }
  }
}

/** The packages that the system's own sources offer. */
export const systemApt = (sandbox: Sandbox): Promise<Apt> => openApt(sandbox, "system")

/** The packages of one Debian suite, checked against Debian's keys as the system's sources supply them. */
export const debianApt = async (sandbox: Sandbox, suite: string): Promise<Apt> => {
  const system = await systemApt(sandbox)
  const tools = join(sandbox.dir, "tools")
  await system.unpack(["debian-archive-keyring"], tools)
  const keyring = join(tools, "usr/share/keyrings/debian-archive-keyring.gpg")
  const mirror = (await system.debianMirror()) ?? (await debootstrapMirror(system, tools))
  return openApt(sandbox, suite, { line: `deb ${mirror} ${suite} main`, keyring })
}

/** Ubuntu's sources name no Debian mirror, but its debootstrap package does. */
const debootstrapMirror = async (system: Apt, tools: string): Promise<string> => {
  await system.unpack(["debootstrap"], tools)
  const script = await readFile(join(tools, "usr/sbin/debootstrap"), "utf8")
  const mirror = /^DEF_MIRROR="?([^"\s]+)/m.exec(script)?.[1]
  if (mirror === undefined) throw new Error("Neither apt's sources nor debootstrap name a Debian mirror")
  return mirror
}
