// What every way of getting a RabbitMQ results in.
import { existsSync, readdirSync, realpathSync } from "node:fs"
import { join } from "node:path"

export interface Installation {
  /** Holds `rabbitmq-server` and `rabbitmqctl`. */
  readonly scripts: string
  /** Holds `erl` and `epmd`. */
  readonly erlang: string
  readonly version: string
}

export type Log = (line: string) => void

/** `wanted` is the start of a version, such as "4" or "4.0". */
export const isVersion = (found: string, wanted: string): boolean => `${found}.`.startsWith(`${wanted}.`)

export const checkVersion = (found: string, wanted: string): void => {
  if (!isVersion(found, wanted)) throw new Error(`Asked for RabbitMQ ${wanted}, but got ${found}`)
}

/** Most layouts have the version in a folder name, which saves starting Erlang to ask. */
export const versionInFolders = (scripts: string): string | undefined => {
  const plugins = join(scripts, "../plugins")
  return [realpathSync(join(scripts, "rabbitmq-server")), ...(existsSync(plugins) ? readdirSync(plugins) : [])]
    .map((name) => /(?:rabbitmq_server|^rabbit)-(\d+\.\d+\.\d+)/.exec(name)?.[1])
    .find((version) => version !== undefined)
}
