// What kind of machine this is.
import { existsSync, readFileSync } from "node:fs"
import { delimiter } from "node:path"

const INSTALL_LINES: ReadonlyArray<readonly [system: RegExp, line: string]> = [
  [/debian|ubuntu/, "sudo apt install rabbitmq-server"],
  [/fedora|rhel/, "sudo dnf install rabbitmq-server"],
  [/suse/, "sudo zypper install rabbitmq-server"],
  [/arch/, "sudo pacman -S rabbitmq"],
  [/alpine/, "sudo apk add rabbitmq-server"],
  [/win32/, "choco install rabbitmq"]
]

export const osRelease = (key: string): string => {
  const text = existsSync("/etc/os-release") ? readFileSync("/etc/os-release", "utf8") : ""
  return new RegExp(`^${key}="?([^"\\n]*)`, "m").exec(text)?.[1] ?? ""
}

const systemNames = (): string => `${process.platform} ${osRelease("ID")} ${osRelease("ID_LIKE")}`

export const isDebianLike = (): boolean => /debian|ubuntu/.test(systemNames())

export const installLine = (): string =>
  INSTALL_LINES.find(([system]) => system.test(systemNames()))?.[1] ?? "brew install rabbitmq"

export const pathFolders = (): Array<string> =>
  (process.env.PATH ?? "").split(delimiter).filter((folder) => folder !== "")
