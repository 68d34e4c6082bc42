// Downloaded brokers. Each is a tree of files that is put in place only once a node has started from it.
import { existsSync, readFileSync, statSync } from "node:fs"
import { mkdir, rename, rm, writeFile } from "node:fs/promises"
import { tmpdir } from "node:os"
import { dirname, join, resolve } from "node:path"
import { fileURLToPath } from "node:url"
import { startHost } from "./host.js"
import { checkVersion, type Installation, type Log, versionInFolders } from "./installation.js"
import { startNode } from "./node.js"
import { ertsFolder } from "./relocate.js"
import { Sandbox } from "./Sandbox.js"

export interface Download {
  /** Names its folder in the cache. */
  readonly key: string
  readonly title: string
  /** The start of the version that it must have. */
  readonly version: string | undefined
  /** The folder of `rabbitmq-server`, within the tree. */
  readonly scripts: string
  /** Fills `root` with a tree that runs from any folder. */
  readonly unpack: (sandbox: Sandbox, root: string) => Promise<void>
}

export interface FetchOptions {
  readonly log: Log
  /** Whether to try a download that has failed a short while ago. */
  readonly retries: boolean
}

/** A test run starts many brokers. They should all be of one version, and not each wait for the same failure. */
const FAILURE_LASTS_MS = 60 * 60 * 1000

const read = async (root: string, download: Download): Promise<Installation> => {
  const scripts = join(root, download.scripts)
  const version = versionInFolders(scripts)
  if (version === undefined) throw new Error(`Cannot tell the version of the RabbitMQ in ${root}`)
  if (download.version !== undefined) checkVersion(version, download.version)
  return { scripts, erlang: join(await ertsFolder(root), "bin"), version }
}

/** Packages that install may still not run together, as when Erlang has moved on before RabbitMQ. */
const startOnce = async (installation: Installation): Promise<void> => {
  const sandbox = new Sandbox(join(tmpdir(), "effect-rabbitmq-"))
  try {
    await startNode(await startHost(installation, sandbox), 0, {})
  } finally {
    await sandbox.dispose()
  }
}

const fill = async (root: string, download: Download): Promise<void> => {
  const sandbox = new Sandbox(`${root}.partial-`)
  try {
    const staged = join(sandbox.dir, "root")
    await download.unpack(sandbox, staged)
    await startOnce(await read(staged, download))
    await rename(staged, root).catch((error: unknown) => {
      // Another process finished first, and its tree is as good as ours.
      if (!existsSync(root)) throw error
    })
  } finally {
    await sandbox.dispose()
  }
}

export const fromCache = async (download: Download, { log, retries }: FetchOptions): Promise<Installation> => {
  const cache = resolve(process.env.RABBITMQ_CACHE || fileURLToPath(new URL("../../.cache", import.meta.url)))
  const root = join(cache, `rabbitmq-${download.key}-${process.arch}`)
  if (existsSync(root)) return read(root, download)

  const failure = `${root}.failed`
  const failedAt = statSync(failure, { throwIfNoEntry: false })?.mtimeMs
  if (!retries && failedAt !== undefined && Date.now() - failedAt < FAILURE_LASTS_MS) {
    throw new Error(`It failed within the last hour. Delete ${failure} to try again\n${readFileSync(failure, "utf8")}`)
  }
  log(`Downloading ${download.title} into ${cache} (first run only)`)
  await mkdir(dirname(root), { recursive: true })
  try {
    await fill(root, download)
  } catch (error) {
    await writeFile(failure, String(error))
    throw error
  }
  await rm(failure, { force: true })
  return read(root, download)
}
