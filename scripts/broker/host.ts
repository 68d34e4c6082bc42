// What the nodes of one broker or cluster share: a sandbox, an Erlang cookie and a private epmd.
import type { ChildProcess } from "node:child_process"
import { randomBytes } from "node:crypto"
import { closeSync, openSync } from "node:fs"
import { readFile, writeFile } from "node:fs/promises"
import { delimiter, join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import type { Command } from "./command.js"
import type { Installation } from "./installation.js"
import { isListening, LOOPBACK, reservePort } from "./ports.js"
import { isRunning, killGroup, type Sandbox } from "./Sandbox.js"

const START_TIMEOUT_MS = 120_000

/** For every Erlang VM, including `rabbitmqctl` and the helpers that a node starts while it boots. */
const ERLANG_FLAGS = [
  // An epmd that Erlang starts becomes a daemon, out of the sandbox's reach.
  "-start_epmd false",
  "-kernel inet_dist_use_interface {127,0,0,1}",
  // RabbitMQ may start its syslog client though nothing logs to it, and that opens a UDP port on every interface.
  "-syslog protocol {rfc3164,udp,[{ip,{127,0,0,1}}]}",
  // Idle schedulers would spin and take the processor from the tests.
  "+sbwt none +sbwtdcpu none +sbwtdio none",
  // UTF-8 arguments and file names, whichever locales the system has.
  "+fnu"
]

export interface Host {
  readonly installation: Installation
  readonly sandbox: Sandbox
  readonly env: Readonly<Record<string, string>>
}

export interface Server {
  readonly process: ChildProcess
  /** Resolves once the ports accept connections. Otherwise kills the process and rejects with the end of its log. */
  readonly ready: Promise<void>
}

export const launch = (sandbox: Sandbox, command: Command, ports: ReadonlyArray<number>, logFile: string): Server => {
  const log = openSync(logFile, "a")
  try {
    const child = sandbox.daemon(command, log)
    return { process: child, ready: awaitPorts(child, ports, logFile) }
  } finally {
    closeSync(log)
  }
}

const awaitPorts = async (child: ChildProcess, ports: ReadonlyArray<number>, logFile: string): Promise<void> => {
  const deadline = Date.now() + START_TIMEOUT_MS
  while (isRunning(child) && Date.now() < deadline) {
    if ((await Promise.all(ports.map(isListening))).every(Boolean)) return
    await sleep(50)
  }
  const problem = isRunning(child) ? `did not listen within ${START_TIMEOUT_MS / 1000} s` : "ended while starting"
  await killGroup(child)
  const log = await readFile(logFile, "utf8").catch(() => "")
  throw new Error(`${child.spawnfile} ${problem}\n${log.split("\n").slice(-60).join("\n")}`.trimEnd())
}

export const startHost = async (installation: Installation, sandbox: Sandbox): Promise<Host> => {
  const epmdPort = await reservePort(sandbox)
  // Nothing but PATH is inherited: the user's RABBITMQ_* and ERL_* variables describe another broker.
  const env = {
    PATH: [installation.erlang, process.env.PATH ?? "/usr/bin:/bin"].join(delimiter),
    HOME: sandbox.dir,
    TMPDIR: sandbox.dir,
    LANG: "C.UTF-8",
    ERL_AFLAGS: ERLANG_FLAGS.join(" "),
    ERL_EPMD_ADDRESS: LOOPBACK,
    ERL_EPMD_PORT: String(epmdPort),
    ERL_CRASH_DUMP_SECONDS: "0",
    // A file that does not exist, so that the system's is not read.
    RABBITMQ_CONF_ENV_FILE: join(sandbox.dir, "rabbitmq-env.conf"),
    // Any free port for rabbitmqctl, instead of a range of eleven that all its instances share.
    RABBITMQ_CTL_DIST_PORT_MIN: "0",
    RABBITMQ_CTL_DIST_PORT_MAX: "0"
  }
  await writeFile(join(sandbox.dir, ".erlang.cookie"), randomBytes(20).toString("hex"), { mode: 0o400 })
  const epmd = { file: join(installation.erlang, "epmd"), args: [], env }
  await launch(sandbox, epmd, [epmdPort], join(sandbox.dir, "epmd.log")).ready
  return { installation, sandbox, env }
}
