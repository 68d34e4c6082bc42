// Decides which RabbitMQ runs: the version that was asked for and no other, or else the best that can be had.
import { type Download, type FetchOptions, fromCache } from "./cache.js"
import { condaDownload } from "./conda.js"
import { debianDownload, SUITES, systemDownload } from "./debian.js"
import { type Installation, isVersion, type Log } from "./installation.js"
import { findInstalled } from "./installed.js"
import { installLine, isDebianLike } from "./system.js"

/** The ways to a broker that a machine has. */
export interface Sources {
  readonly installed: () => Promise<Installation | undefined>
  readonly debian: (version: string) => Download | undefined
  readonly conda: (version: string) => Download | undefined
  readonly system: () => Download | undefined
  readonly fetch: (download: Download, options: FetchOptions) => Promise<Installation>
}

const thisMachine: Sources = {
  installed: findInstalled,
  debian: (version) => (isDebianLike() ? debianDownload(version) : undefined),
  conda: condaDownload,
  system: () => (isDebianLike() ? systemDownload() : undefined),
  fetch: fromCache
}

/** A download, or the installed broker if its version starts so. */
type Choice = Download | { readonly installed: string | undefined } | undefined

/** Every 4.x comes before any 3.x, and the versions that CI tests before conda-forge's. */
const preferences = ({ conda, debian, system }: Sources): Array<Choice> => [
  { installed: "4.3" },
  debian("4.3"),
  { installed: "4" },
  debian("4.0"),
  conda("4"),
  { installed: undefined },
  debian("3.10"),
  system()
]

const choicesFor = (version: string, { conda, debian }: Sources): Array<Choice> => [
  { installed: version },
  debian(version),
  Number.parseInt(version) >= 3 ? conda(version) : undefined
]

const hint = (wanted: string | undefined): string =>
  wanted === undefined
    ? `Found no RabbitMQ to run: install it (${installLine()}), or put micromamba, mamba or conda on the PATH.`
    : `RabbitMQ ${wanted} cannot be had here. Debian's packages have ${[...SUITES.keys()].join(", ")}: ` +
      "unset RABBITMQ_VERSION to run the best that can be had."

/** `wanted` is the start of a version, such as "4.0". */
export const findInstallation = async (
  wanted: string | undefined,
  log: Log,
  sources: Sources = thisMachine
): Promise<Installation> => {
  if (process.platform === "win32") {
    throw new Error(
      `No private broker can be started on Windows: install RabbitMQ (${installLine()}) and set AMQP_URL.`
    )
  }
  if (wanted !== undefined && !/^\d+(\.\d+){0,2}$/.test(wanted)) throw new Error(hint(`"${wanted}"`))

  const failures: Array<string> = []
  const passOver = (title: string) => (error: unknown) => {
    const failure = `Cannot use ${title}. ${error instanceof Error ? error.message : String(error)}`
    failures.push(failure)
    log(failure.split("\n")[0] as string)
    return undefined
  }
  const installed = await sources.installed().catch(passOver("the installed RabbitMQ"))
  for (const choice of wanted === undefined ? preferences(sources) : choicesFor(wanted, sources)) {
    if (choice === undefined) continue
    if ("installed" in choice) {
      if (installed && (choice.installed === undefined || isVersion(installed.version, choice.installed)))
        return installed
      continue
    }
    const found = await sources.fetch(choice, { log, retries: wanted !== undefined }).catch(passOver(choice.title))
    if (found !== undefined) return found
  }
  throw new Error([hint(wanted), ...failures].join("\n\n"))
}
