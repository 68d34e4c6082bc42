/** A stand-in for a broker that does so little that the client is the bottleneck. Serves its parent's requests. */
import { Buffer } from "node:buffer"
import { once } from "node:events"
import net from "node:net"
import process from "node:process"
import tls from "node:tls"
import { serve } from "../serve.js"
import { ClientConnection } from "./ClientConnection.js"

const tally = { stock: 0, size: 0, headers: 0, isTyped: false, messages: 0, bytes: 0, latencies: [], errors: [] }
const readBuffer = Buffer.allocUnsafeSlow(256 * 1024)
let cpuBefore = process.cpuUsage()

const accept = (socket) => {
  const connection = new ClientConnection(socket, tally)
  socket.setNoDelay(true)
  socket.on("drain", () => connection.deliver())
  // Some clients reset the socket when they close. A reset that loses messages shows in the counts.
  socket.on("error", () => {})
  return connection
}

/**
 * A server cannot ask for `onread`, so the handle moves to a socket that can. A new buffer for each read would make
 * the responder the bottleneck for large bodies.
 */
const acceptPlain = (accepted) => {
  const callback = (length) => connection.read(readBuffer.subarray(0, length))
  const connection = accept(new net.Socket({ handle: accepted._handle, onread: { buffer: readBuffer, callback } }))
}

const acceptTls = (socket) => {
  const connection = accept(socket)
  socket.on("data", (chunk) => connection.read(chunk))
}

const listen = async (server) => {
  await once(server.listen(0, "127.0.0.1"), "listening")
  return server.address().port
}

serve({
  listen: () => listen(net.createServer({ pauseOnConnect: true }, acceptPlain)),
  listenTls: (credentials) => listen(tls.createServer(credentials, acceptTls)),
  reset: ({ headers, isTyped, size, stock }) => {
    Object.assign(tally, { stock, size, headers, isTyped, messages: 0, bytes: 0, latencies: [], errors: [] })
    cpuBefore = process.cpuUsage()
  },
  tally: () => {
    const { system, user } = process.cpuUsage(cpuBefore)
    return { ...tally, cpuSeconds: (user + system) / 1e6 }
  }
})
