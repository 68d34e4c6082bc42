import { readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { FileSystem, KeyValueStore } from "@effect/platform"
import { NodeFileSystem, NodeKeyValueStore } from "@effect/platform-node"
import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { Topology } from "effect-rabbitmq"
import { fill, range } from "../support/consuming.js"
import { connected } from "../support/live.js"
import { readOnce } from "./support.js"

/** The files that release 0.1.0 left in a file-system store: name, content, and what each means for twelve messages. */
const saved = [
  {
    reader: "a decimal",
    stream: "first release/é:1",
    file: "rabbitmq-offset%3Aa%2520decimal%3Afirst%2520release%252F%25C3%25A9%253A1",
    content: "7",
    unread: range(4, 8)
  },
  {
    reader: "none",
    stream: "first release/é:1",
    file: "rabbitmq-offset%3Anone%3Afirst%2520release%252F%25C3%25A9%253A1",
    content: "-1",
    unread: range(12)
  },
  {
    reader: "time",
    stream: "first release/empty",
    file: "rabbitmq-offset%3Atime%3Afirst%2520release%252Fempty",
    content: "2007-10-25T09:07:28.332Z",
    unread: range(12)
  }
]

for (const { content, file, reader, stream: name, unread } of saved) {
  it.scopedLive(`goes on from ${content} as the first release saved it, and saves what that release reads`, () =>
    Effect.gen(function* () {
      const directory = yield* (yield* FileSystem.FileSystem).makeTempDirectoryScoped()
      writeFileSync(join(directory, file), content)
      const store = yield* Effect.provide(KeyValueStore.KeyValueStore, NodeKeyValueStore.layerFileSystem(directory))
      const stream = yield* Effect.acquireRelease(Topology.queue(name, { type: "stream" }), (queue) =>
        Effect.orDie(queue.delete())
      )
      yield* fill(stream, range(12))
      expect(yield* readOnce(stream, { offsetStore: { store, name: reader } }, "11")).toEqual(unread.map(String))
      expect(readFileSync(join(directory, file), "utf8")).toBe("11")
    }).pipe(connected(), Effect.provide(NodeFileSystem.layer))
  )
}
