// Finds the RabbitMQ that is installed on this machine.
import { existsSync, readdirSync, realpathSync } from "node:fs"
import { delimiter, dirname, join, resolve } from "node:path"
import { run } from "./command.js"
import { type Installation, versionInFolders } from "./installation.js"
import { pathFolders } from "./system.js"

const HOMEBREW = ["/opt/homebrew/opt", "/usr/local/opt", "/home/linuxbrew/.linuxbrew/opt"]

export const findInstalled = async (): Promise<Installation | undefined> => {
  const path = pathFolders()
  const kegs = HOMEBREW.filter((folder) => existsSync(folder))
  // Debian and conda put wrappers on the PATH, which change the user or the folder. The scripts behind them do not.
  const scripts = [
    "/usr/lib/rabbitmq/bin",
    ...kegs.map((folder) => join(folder, "rabbitmq/sbin")),
    ...path.flatMap((folder) => [join(folder, "../lib/rabbitmq/sbin"), folder])
  ].find((folder) => existsSync(join(folder, "rabbitmq-server")))
  if (scripts === undefined) return undefined

  // Homebrew keeps a versioned Erlang off the PATH.
  const erlangKegs = kegs.flatMap((folder) =>
    readdirSync(folder).flatMap((name) => (/^erlang(@|$)/.test(name) ? [join(folder, name, "bin")] : []))
  )
  const erlang = [...path, ...erlangKegs]
    .filter((folder) => existsSync(join(folder, "erl")))
    .flatMap((folder) => [folder, dirname(realpathSync(join(folder, "erl")))])
    .find((folder) => existsSync(join(folder, "epmd")))
  if (erlang === undefined) throw new Error(`It is in ${scripts}, but Erlang's erl and epmd are not on the PATH`)

  const env = { ...process.env, PATH: [erlang, ...path].join(delimiter) }
  const version =
    versionInFolders(scripts) ?? (await run({ file: join(scripts, "rabbitmqctl"), args: ["version"], env }))
  return { scripts: resolve(scripts), erlang: resolve(erlang), version: version.trim() }
}
