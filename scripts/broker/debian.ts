// RabbitMQ from Debian's packages, or from those of the system's own sources.
import { type Apt, debianApt, systemApt } from "./apt.js"
import type { Download } from "./cache.js"
import { relocate } from "./relocate.js"
import { osRelease } from "./system.js"

/** The Debian suite that carries each release series. The contents of sid move, so the cache checks the version. */
export const SUITES: ReadonlyMap<string, string> = new Map([
  ["3.10", "bookworm"],
  ["4.0", "trixie"],
  ["4.3", "sid"]
])

const SCRIPTS = "usr/lib/rabbitmq/bin"

/** The broker and its libraries. The rest of its dependencies serve Debian's service scripts. */
const RUNTIME_PACKAGE = /^(rabbitmq-server$|erlang|esl-erlang|zlib|openssl-provider|lib(?!perl|python|.*-perl$))/

const unpackWith = async (apt: Apt, root: string): Promise<void> => {
  const packages = (await apt.closure("rabbitmq-server")).filter((name) => RUNTIME_PACKAGE.test(name))
  await apt.unpack(packages, root)
  await relocate(root)
}

export const debianDownload = (version: string): Download | undefined => {
  const suite = SUITES.get(version.split(".").slice(0, 2).join("."))
  if (suite === undefined) return undefined
  return {
    key: suite,
    title: `RabbitMQ ${version} from Debian ${suite}`,
    version,
    scripts: SCRIPTS,
    unpack: async (sandbox, root) => unpackWith(await debianApt(sandbox, suite), root)
  }
}

/** It needs no other source than those that the system has. */
export const systemDownload = (): Download => ({
  key: `system-${osRelease("VERSION_CODENAME") || osRelease("ID")}`,
  title: "the system's RabbitMQ package",
  version: undefined,
  scripts: SCRIPTS,
  unpack: async (sandbox, root) => unpackWith(await systemApt(sandbox), root)
})
