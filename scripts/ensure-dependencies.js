// Lets every npm script run from a fresh clone. It imports nothing that would have to be installed first.
import { execSync } from "node:child_process"
import { existsSync, readFileSync } from "node:fs"

const root = new URL("..", import.meta.url)
const { devDependencies } = JSON.parse(readFileSync(new URL("package.json", root), "utf8"))
const isInstalled = (name) => existsSync(new URL(`node_modules/${name}/package.json`, root))

if (!Object.keys(devDependencies).every(isInstalled)) {
  console.log("Installing dependencies")
  execSync("npm ci --include=dev --ignore-scripts --no-audit --no-fund", { cwd: root, stdio: "inherit" })
}
