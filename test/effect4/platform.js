// Effect 4's counterparts of `@effect/platform` and `@effect/platform-node`.
import { Layer } from "effect4"
import { FetchHttpClient } from "effect4/http"
import { KeyValueStore } from "effect4/persistence"
import { Socket } from "effect4/socket"
import * as NodePath from "platform-node4/NodePath"
import { makeNet } from "platform-node4/NodeSocket"
import { WebSocket } from "ws"

export { FileSystem } from "effect4"
export { HttpClient, HttpClientResponse } from "effect4/http"
export * as NodeFileSystem from "platform-node4/NodeFileSystem"
export { FetchHttpClient, KeyValueStore, Socket }

export const NodeSocket = {
  makeNet,
  layerWebSocketConstructor: Layer.succeed(Socket.WebSocketConstructor, (url) => new WebSocket(url))
}

/** The client on `node:http` is in a package that needs Node 22. */
export const NodeHttpClient = FetchHttpClient

export const NodeKeyValueStore = {
  layerFileSystem: (directory) => Layer.provide(KeyValueStore.layerFileSystem(directory), NodePath.layer)
}

export class SystemError extends KeyValueStore.KeyValueStoreError {
  constructor({ description, method, reason }) {
    super({ method, message: description ?? reason })
  }
}
