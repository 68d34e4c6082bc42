// Programs from conda-forge, through whichever of its clients is on the PATH.
import { existsSync } from "node:fs"
import { join } from "node:path"
import type { Download } from "./cache.js"
import { relocateConda } from "./relocate.js"
import type { Sandbox } from "./Sandbox.js"
import { pathFolders } from "./system.js"

const CLIENTS = ["micromamba", "mamba", "conda"]

export const condaClient = (): string | undefined =>
  CLIENTS.flatMap((name) => pathFolders().map((folder) => join(folder, name))).find(existsSync)

export const condaInstall = async (file: string, sandbox: Sandbox, prefix: string, spec: string): Promise<void> => {
  // The user's own package cache and list of environments stay as they are.
  const apart = {
    CONDA_PKGS_DIRS: join(sandbox.dir, "packages"),
    CONDA_REGISTER_ENVS: "false",
    MAMBA_REGISTER_ENVS: "false"
  }
  const target = ["--prefix", prefix, "--override-channels", "--channel", "conda-forge"]
  await sandbox.run({ file, args: ["create", "--yes", "--quiet", ...target, spec], env: { ...process.env, ...apart } })
}

export const condaDownload = (version: string): Download | undefined => {
  const client = condaClient()
  if (client === undefined) return undefined
  return {
    key: `conda-${version}`,
    title: `RabbitMQ ${version} from conda-forge`,
    version,
    scripts: "usr/lib/rabbitmq/sbin",
    unpack: async (sandbox, root) => {
      // Under `usr`, Erlang lies where it does in Debian's packages.
      await condaInstall(client, sandbox, join(root, "usr"), `rabbitmq-server=${version}`)
      await relocateConda(root)
    }
  }
}
