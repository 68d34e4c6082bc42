import { type ChildProcess, spawn } from "node:child_process"
import { randomBytes } from "node:crypto"
import { once } from "node:events"
import { mkdirSync } from "node:fs"
import { readdir, readFile } from "node:fs/promises"
import type { Socket } from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { type Command, output } from "./command.js"

/**
 * Reads the current list of process groups, one list per line. Its input ends when the owner disposes of the
 * sandbox or dies, however it dies, so no signal or exit handler is needed.
 */
const WATCHDOG = `
trap '' HUP INT TERM
groups=
while read -r line; do groups=$line; done
for group in $groups; do kill -s KILL -- "-$group"; done
# A process that is still dying may create one more file.
[ -z "$groups" ] || sleep 0.2
rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }
`

export const isRunning = (child: ChildProcess): boolean =>
  child.pid !== undefined && child.exitCode === null && child.signalCode === null

export const exited = async (child: ChildProcess): Promise<void> => {
  if (!isRunning(child)) return
  child.ref()
  await once(child, "exit")
}

/** Signals a process of a sandbox together with its children. One that has ended is left alone: its id may be reused. */
export const signalGroup = (child: ChildProcess, signal: NodeJS.Signals): void => {
  if (child.pid === undefined || !isRunning(child)) return
  try {
    process.kill(-child.pid, signal)
  } catch {
    // It has just ended by itself.
  }
}

/** False on a system without /proc. */
const hasUnstoppedThread = async ({ pid }: ChildProcess): Promise<boolean> => {
  const threads = await readdir(`/proc/${pid}/task`).catch(() => [])
  const statuses = threads.map((id) => readFile(`/proc/${pid}/task/${id}/status`, "utf8").catch(() => ""))
  return (await Promise.all(statuses)).some((status) => /^State:\s+[RSD]/m.test(status))
}

/** Linux hands SIGSTOP to one thread, and the others go on working until that one has had its turn. */
export const pauseGroup = async (child: ChildProcess): Promise<void> => {
  signalGroup(child, "SIGSTOP")
  while (isRunning(child) && (await hasUnstoppedThread(child))) await sleep(2)
}

export const killGroup = async (child: ChildProcess): Promise<void> => {
  signalGroup(child, "SIGKILL")
  await exited(child)
}

/** A temporary folder and a set of processes, none of which outlives the current process. */
export class Sandbox {
  readonly dir: string
  private readonly watchdog: ChildProcess
  private readonly children = new Set<ChildProcess>()
  private readonly finalizers: Array<() => void> = []
  private disposal: Promise<void> | undefined

  /** The folder's path is `prefix` followed by random characters. */
  constructor(prefix: string) {
    this.dir = prefix + randomBytes(6).toString("hex")
    // Detached, because Ctrl-C goes to the terminal's whole process group.
    this.watchdog = spawn("/bin/sh", ["-c", WATCHDOG, "watchdog", this.dir], {
      detached: true,
      stdio: ["pipe", "ignore", "ignore"]
    })
    this.watchdog.unref()
    const pipe = this.watchdog.stdin as Socket
    pipe.on("error", () => {}).unref()
    mkdirSync(this.dir, { mode: 0o700 })
  }

  /** Starts a server that writes to the file descriptor `log`. It does not keep the current process alive. */
  daemon(command: Command, log: number): ChildProcess {
    const child = this.spawn(command, log)
    child.unref()
    return child
  }

  /** Runs a command to its end and returns what it printed. */
  async run(command: Command): Promise<string> {
    return await output(command, this.spawn(command, "pipe"))
  }

  onDispose(finalizer: () => void): void {
    if (this.disposal) finalizer()
    else this.finalizers.push(finalizer)
  }

  dispose(): Promise<void> {
    return (this.disposal ??= this.cleanUp())
  }

  private async cleanUp(): Promise<void> {
    await Promise.all([...this.children].map(killGroup))
    for (const finalize of this.finalizers) finalize()
    this.watchdog.stdin?.end()
    await exited(this.watchdog)
  }

  private spawn({ file, args, env, cwd }: Command, out: number | "pipe"): ChildProcess {
    if (this.disposal) throw new Error("This broker has been disposed of")
    // A process group of its own lets one signal reach whatever the command starts.
    const child = spawn(file, args, { env, cwd: cwd ?? this.dir, detached: true, stdio: ["ignore", out, out] })
    this.children.add(child)
    this.publishGroups()
    const forget = () => {
      // The system may reuse the id, so the watchdog must not keep it.
      this.children.delete(child)
      this.publishGroups()
    }
    return child.once("exit", forget).once("error", forget)
  }

  private publishGroups(): void {
    this.watchdog.stdin?.write([...this.children].flatMap((child) => child.pid ?? []).join(" ") + "\n")
  }
}
