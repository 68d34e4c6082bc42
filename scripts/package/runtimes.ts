// The runtimes that the package is tried on: Node from conda-forge, and Bun and Deno from their makers' npm packages.
import { join } from "node:path"
import { condaClient, condaInstall } from "../broker/conda.js"
import type { Sandbox } from "../broker/Sandbox.js"
import { type CommandLine, Project } from "./Project.js"

export interface Runtime {
  readonly name: string
  /** To be followed by the file to run. */
  readonly command: CommandLine
}

/** Nothing, if it is not the running Node and no conda client is installed. */
export const installNode = async (sandbox: Sandbox, major: number): Promise<Runtime | undefined> => {
  const name = `Node ${major}`
  if (process.versions.node.startsWith(`${major}.`)) return { name, command: [process.execPath] }
  const client = condaClient()
  if (client === undefined) return void console.log(`${name}: NOT TESTED, as it takes micromamba, mamba or conda`)
  const prefix = join(sandbox.dir, `node-${major}`)
  await condaInstall(client, sandbox, prefix, `nodejs=${major}`)
  return { name, command: [join(prefix, "bin/node")] }
}

export const installBunAndDeno = async (sandbox: Sandbox): Promise<Array<Runtime>> => {
  const project = new Project(sandbox, "runtimes")
  await project.install("bun@1", "deno@2")
  const bin = (name: string) => join(project.dir, "node_modules/.bin", name)
  const deno = ["env", `DENO_DIR=${join(project.dir, "deno")}`, "DENO_NO_UPDATE_CHECK=1", bin("deno")] as const
  return [
    { name: "Bun", command: [bin("bun"), "--no-install"] },
    { name: "Deno", command: [...deno, "run", "--allow-net", "--allow-env", "--allow-read", "--allow-sys"] }
  ]
}
