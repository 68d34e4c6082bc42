import { randomInt } from "node:crypto"
import { connect, createServer, type Server } from "node:net"
import type { Sandbox } from "./Sandbox.js"

export const LOOPBACK = "127.0.0.1"

// Below the ephemeral range of Linux and macOS, or an outgoing connection could take the port of a stopped node.
const FIRST_PORT = 16_000
const PAIRS = 8_000

const tryListen = (port: number): Promise<Server | undefined> =>
  new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy())
    server.once("error", () => resolve(undefined)).listen(port, LOOPBACK, () => resolve(server.unref()))
  })

/**
 * Finds a free even port and holds the odd one above it for the life of its owner. That tells launchers in other
 * processes that the port is taken, even while nothing listens on it.
 */
export const reservePort = async (owner: Pick<Sandbox, "onDispose">): Promise<number> => {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = FIRST_PORT + 2 * randomInt(PAIRS)
    const marker = await tryListen(port + 1)
    const trial = marker && (await tryListen(port))
    if (trial) {
      await new Promise((resolve) => trial.close(resolve))
      owner.onDispose(() => marker.close())
      return port
    }
    marker?.close()
  }
  throw new Error(`Found no free port on ${LOOPBACK}`)
}

/** Sends nothing, so RabbitMQ does not log it as a failed handshake. */
export const isListening = (port: number): Promise<boolean> =>
  new Promise((resolve) => {
    const socket = connect(port, LOOPBACK, () => {
      socket.destroy()
      resolve(true)
    })
    socket.on("error", () => resolve(false))
  })
