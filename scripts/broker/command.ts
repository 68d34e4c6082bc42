import { type ChildProcess, spawn } from "node:child_process"
import { basename } from "node:path"

/** Plain data, so that it can be sent to another process. */
export interface Command {
  readonly file: string
  readonly args: ReadonlyArray<string>
  readonly env: Readonly<Record<string, string | undefined>>
  readonly cwd?: string
}

export const withArgs = (command: Command, args: ReadonlyArray<string>): Command => ({
  ...command,
  args: [...command.args, ...args]
})

/** The standard output of `child`. A failure carries everything that it printed. */
export const output = (command: Command, child: ChildProcess): Promise<string> =>
  new Promise((resolve, reject) => {
    let stdout = ""
    let stderr = ""
    child.stdout?.setEncoding("utf8").on("data", (text: string) => (stdout += text))
    child.stderr?.setEncoding("utf8").on("data", (text: string) => (stderr += text))
    child.once("error", reject).once("close", (code, signal) => {
      if (code === 0) return resolve(stdout)
      const line = [basename(command.file), ...command.args].join(" ")
      reject(new Error(`${line} ended with ${signal ?? `exit code ${code}`}\n${stdout}${stderr}`.trimEnd()))
    })
  })

/** Runs a short command that needs no sandbox. */
export const run = (command: Command): Promise<string> =>
  output(
    command,
    spawn(command.file, command.args, { env: command.env, cwd: command.cwd, stdio: ["ignore", "pipe", "pipe"] })
  )
