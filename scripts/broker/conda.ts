// RabbitMQ from conda-forge, through whichever of its clients is on the PATH.
import { existsSync } from "node:fs"
import { join } from "node:path"
import type { Download } from "./cache.js"
import { relocateConda } from "./relocate.js"
import { pathFolders } from "./system.js"

const CLIENTS = ["micromamba", "mamba", "conda"]

export const condaDownload = (version: string): Download | undefined => {
  const file = CLIENTS.flatMap((name) => pathFolders().map((folder) => join(folder, name))).find(existsSync)
  if (file === undefined) return undefined
  return {
    key: `conda-${version}`,
    title: `RabbitMQ ${version} from conda-forge`,
    version,
    scripts: "usr/lib/rabbitmq/sbin",
    unpack: async (sandbox, root) => {
      // Under `usr`, Erlang lies where it does in Debian's packages.
      const target = ["--prefix", join(root, "usr"), "--override-channels", "--channel", "conda-forge"]
      // The user's own package cache and list of environments stay as they are.
      const apart = {
        CONDA_PKGS_DIRS: join(sandbox.dir, "packages"),
        CONDA_REGISTER_ENVS: "false",
        MAMBA_REGISTER_ENVS: "false"
      }
      const args = ["create", "--yes", "--quiet", ...target, `rabbitmq-server=${version}`]
      await sandbox.run({ file, args, env: { ...process.env, ...apart } })
      await relocateConda(root)
    }
  }
}
