// Makes unpacked packages run from any folder. Erlang is started through the C library that came with it, so a
// newer suite runs on an older system without a chroot, and therefore without root.
import { existsSync } from "node:fs"
import { mkdir, readdir, readFile, rename, rm, writeFile } from "node:fs/promises"
import { basename, dirname, join, relative } from "node:path"

const ELF_MAGIC = "\x7fELF"

/** Where a tree of packages keeps its dynamic loader and shared libraries, relative to its root. */
interface Libraries {
  readonly loader: string
  readonly folders: ReadonlyArray<string>
  readonly opensslModules: string
}

const subfolders = async (parent: string, pattern: RegExp): Promise<Array<string>> =>
  existsSync(parent)
    ? (await readdir(parent)).filter((name) => pattern.test(name)).map((name) => join(parent, name))
    : []

const findLibraries = async (root: string): Promise<Libraries> => {
  const folders = [
    ...(await subfolders(join(root, "usr/lib"), /-linux-gnu/)),
    ...(await subfolders(join(root, "lib"), /-linux-gnu/))
  ]
  const [loader] = (await Promise.all(folders.map((folder) => subfolders(folder, /^ld(-linux.*|64)\.so\.\d$/)))).flat()
  if (loader === undefined || folders[0] === undefined) throw new Error("The packages hold no dynamic loader")
  return {
    loader: relative(root, loader),
    folders: folders.map((folder) => relative(root, folder)),
    opensslModules: relative(root, join(folders[0], "ossl-modules"))
  }
}

/** Shell code that sets `$root` from the position of the script at `path`, as the cache may be moved or copied. */
const locateRoot = (root: string, path: string): string =>
  `root=$(cd -P "\${0%/*}/${relative(dirname(path), root)}" && pwd)`

/** LD_LIBRARY_PATH would be simpler, but the system's own programs would inherit it and crash. */
const wrapExecutable = async (root: string, path: string, libraries: Libraries): Promise<void> => {
  // The file name stays, because escript behaves differently under another.
  const moved = join(dirname(path), "elf", basename(path))
  await mkdir(dirname(moved), { recursive: true })
  await rename(path, moved)
  const libraryPath = libraries.folders.map((folder) => `$root/${folder}`).join(":")
  const script = [
    "#!/bin/sh",
    locateRoot(root, path),
    `export OPENSSL_CONF=/dev/null OPENSSL_MODULES="$root/${libraries.opensslModules}"`,
    `exec "$root/${libraries.loader}" --library-path "${libraryPath}" "$root/${relative(root, moved)}" "$@"`
  ]
  await writeFile(path, script.join("\n") + "\n", { mode: 0o755 })
}

/** Debian's `erl` script has its place on the system written into it. */
const writeErl = (root: string, path: string, erts: string): Promise<void> => {
  const script = [
    "#!/bin/sh",
    locateRoot(root, path),
    `export ROOTDIR="$root/usr/lib/erlang" BINDIR="$root/${relative(root, erts)}/bin" EMU=beam PROGNAME=erl`,
    `exec "$BINDIR/erlexec" "$@"`
  ]
  return writeFile(path, script.join("\n") + "\n", { mode: 0o755 })
}

/** RabbitMQ's scripts leave their own location unquoted, which fails in a folder with a space in its name. */
const quotePaths = async (path: string): Promise<void> => {
  const script = await readFile(path, "utf8")
  await writeFile(path, script.replace(/(?<= )\$SCRIPT_PATH\b|(?<=\. )\$\{RABBITMQ_SCRIPTS_DIR\}/g, '"$&"'))
}

/** The folder of the Erlang runtime's programs, `epmd` among them. */
export const ertsFolder = async (root: string): Promise<string> => {
  const [erts] = await subfolders(join(root, "usr/lib/erlang"), /^erts-/)
  if (erts === undefined) throw new Error(`${root} holds no Erlang runtime: delete it and try again`)
  return erts
}

export const relocate = async (root: string): Promise<void> => {
  const erlang = join(root, "usr/lib/erlang")
  const erts = await ertsFolder(root)
  const libraries = await findLibraries(root)
  const monitors = await subfolders(join(erlang, "lib"), /^os_mon-/)

  for (const folder of [join(erlang, "bin"), join(erts, "bin"), ...monitors.map((app) => join(app, "priv/bin"))]) {
    for (const entry of await readdir(folder, { withFileTypes: true })) {
      if (!entry.isFile()) continue
      const path = join(folder, entry.name)
      if (entry.name === "erl") await writeErl(root, path, erts)
      else if ((await readFile(path)).toString("latin1", 0, 4) === ELF_MAGIC)
        await wrapExecutable(root, path, libraries)
    }
  }
  await quotePaths(join(root, "usr/lib/rabbitmq/bin/rabbitmq-env"))
}

/** Conda's programs find their libraries by relative paths. Only its scripts have their place written into them. */
export const relocateConda = async (root: string): Promise<void> => {
  const erts = await ertsFolder(root)
  for (const path of [join(erts, "bin/erl"), join(root, "usr/lib/erlang/bin/erl")]) {
    // It may be a link to a file that others share.
    await rm(path, { force: true })
    await writeErl(root, path, erts)
  }
  const scripts = join(root, "usr/lib/rabbitmq/sbin")
  await quotePaths(join(scripts, "rabbitmq-env"))
  // The launcher names every folder that the prefix is a default for.
  const defaults = await readFile(join(scripts, "rabbitmq-defaults"), "utf8")
  await writeFile(join(scripts, "rabbitmq-defaults"), defaults.replace(/^SYS_PREFIX=.*/m, "SYS_PREFIX="))
}
