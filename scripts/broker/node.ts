// One RabbitMQ node: its folder, its configuration and its life cycle.
import { mkdir, rm, writeFile } from "node:fs/promises"
import { dirname, join } from "node:path"
import type { Command } from "./command.js"
import { makeHandle } from "./handle.js"
import { type Host, launch, type Server } from "./host.js"
import { checkVersion } from "./installation.js"
import { LOOPBACK, reservePort } from "./ports.js"
import { exited, isRunning, killGroup, pauseGroup, signalGroup } from "./Sandbox.js"
import type { BrokerConfig, BrokerDescriptor, BrokerNode, BrokerOptions } from "./types.js"

const STOP_TIMEOUT_MS = 45_000

const nodeName = (index: number): string => `rabbit${index + 1}@localhost`

/** The first node starts alone and the others join it, which avoids the waits of a simultaneous start. */
const peerDiscovery = (index: number): BrokerConfig =>
  index === 0
    ? {}
    : {
        "cluster_formation.peer_discovery_backend": "classic_config",
        "cluster_formation.classic_config.nodes.1": nodeName(0),
        "cluster_formation.classic_config.nodes.2": nodeName(index)
      }

const defaults = (port: number, streamPort: number): BrokerConfig => ({
  "listeners.tcp.default": port,
  "stream.listeners.tcp.default": streamPort,
  "stream.advertised_host": LOOPBACK,
  // The console is written at once, whereas a log file lags behind what a test has just done.
  "log.console": true,
  "log.console.use_colors": "off",
  "log.file": false
})

const renderConfig = (config: BrokerConfig): string =>
  Object.entries(config)
    .map(([key, value]) => {
      const isBarePort = /(^|\.)listeners\.(tcp|ssl)\./.test(key) && /^\d+$/.test(String(value))
      return `${key} = ${isBarePort ? `${LOOPBACK}:${value}` : value}\n`
    })
    .join("")

const writeFiles = async (dir: string, files: Record<string, string | Uint8Array>): Promise<void> => {
  for (const [name, content] of Object.entries(files)) {
    await mkdir(dirname(join(dir, name)), { recursive: true })
    await writeFile(join(dir, name), content)
  }
}

const serverCommand = (host: Host, name: string, dir: string, distributionPort: number): Command => ({
  file: join(host.installation.scripts, "rabbitmq-server"),
  args: [],
  cwd: dir,
  env: {
    ...host.env,
    RABBITMQ_NODENAME: name,
    RABBITMQ_DIST_PORT: String(distributionPort),
    RABBITMQ_CONFIG_FILE: join(dir, "rabbitmq.conf"),
    RABBITMQ_CONFIG_FILES: join(dir, "conf.d"),
    RABBITMQ_ADVANCED_CONFIG_FILE: join(dir, "advanced.config"),
    RABBITMQ_ENABLED_PLUGINS_FILE: join(dir, "enabled_plugins"),
    RABBITMQ_MNESIA_BASE: join(dir, "data"),
    RABBITMQ_LOG_BASE: join(dir, "log"),
    // By default every node would pin its schedulers to the same cores.
    RABBITMQ_SCHEDULER_BIND_TYPE: "u",
    // Makes the script replace itself with the VM, so that the process we signal and wait for is the broker.
    RUNNING_UNDER_SYSTEMD: "true"
  }
})

/** Starts node number `index` of the host. Any node but the first joins the first in a cluster. */
export const startNode = async (host: Host, index: number, options: BrokerOptions): Promise<BrokerNode> => {
  const { installation, sandbox } = host
  const { version } = installation
  const name = nodeName(index)
  const dir = join(sandbox.dir, `node${index + 1}`)
  const port = await reservePort(sandbox)
  const tlsPort = await reservePort(sandbox)
  const streamPort = await reservePort(sandbox)
  const streamTlsPort = await reservePort(sandbox)
  const command = serverCommand(host, name, dir, await reservePort(sandbox))

  const context = { dir, tlsPort, streamTlsPort, version, index }
  const overrides = typeof options.config === "function" ? options.config(context) : options.config
  const config = { ...defaults(port, streamPort), ...peerDiscovery(index), ...overrides }
  // Listeners open one after the other, so each is waited for.
  const isUsed = (each: number) =>
    Object.values(config).some((value) => [`${each}`, `${LOOPBACK}:${each}`].includes(`${value}`))
  const ports = [port, ...[tlsPort, streamPort, streamTlsPort].filter(isUsed)]
  await writeFiles(dir, {
    "rabbitmq.conf": renderConfig(config),
    "advanced.config": options.advancedConfig ?? "[].\n",
    enabled_plugins: `[${["rabbitmq_stream", ...(options.plugins ?? [])].join(",")}].\n`,
    ...options.files
  })

  const descriptor: BrokerDescriptor = {
    port,
    tlsPort,
    streamPort,
    streamTlsPort,
    version,
    logFile: join(dir, "console.log"),
    ctl: { file: join(installation.scripts, "rabbitmqctl"), args: ["-n", name], env: command.env, cwd: dir }
  }
  let server: Server | undefined

  const start = async () => {
    if (server === undefined || !isRunning(server.process)) server = launch(sandbox, command, ports, descriptor.logFile)
    await server.ready
  }
  const kill = async () => {
    if (server) await killGroup(server.process)
  }
  const pause = async () => {
    if (server) await pauseGroup(server.process)
  }
  const resume = (): Promise<void> => {
    if (server) signalGroup(server.process, "SIGCONT")
    return Promise.resolve()
  }
  const stop = async () => {
    if (server === undefined || !isRunning(server.process)) return
    const child = server.process
    const timer = setTimeout(() => void killGroup(child), STOP_TIMEOUT_MS)
    child.kill("SIGTERM")
    // A paused process acts on no signal but SIGKILL.
    signalGroup(child, "SIGCONT")
    await exited(child)
    clearTimeout(timer)
    if (child.signalCode === "SIGKILL") throw new Error(`${name} was killed before it had shut down`)
  }
  const dispose = async () => {
    await kill()
    await rm(dir, { recursive: true, force: true })
  }

  const handle = makeHandle(descriptor, (ctl) => sandbox.run(ctl))
  await start()
  // So far the version is only what the installation claims.
  const announced = /RabbitMQ (\d+\.\d+\.\d+)/.exec(await handle.logs())?.[1]
  checkVersion(announced ?? (await handle.ctl("eval", "rabbit_misc:version().")).replace(/["\s]/g, ""), version)
  return { ...handle, name, descriptor, start, stop, kill, pause, resume, dispose }
}
