/** A stand-in for a broker that does so little that the client is the bottleneck. Serves its parent's requests. */
import { Buffer } from "node:buffer"
import { once } from "node:events"
import net from "node:net"
import process from "node:process"
import tls from "node:tls"
import { serve } from "../serve.js"
import { Session } from "./Session.js"

const tally = { stock: 0, size: 0, headers: 0, messages: 0, bytes: 0, latencies: [], errors: [] }
const readBuffer = Buffer.allocUnsafeSlow(256 * 1024)
let cpuBefore = process.cpuUsage()

const attend = (socket) => {
  const session = new Session(socket, tally)
  socket.setNoDelay(true)
  socket.on("drain", () => session.feed())
  // Some clients reset the socket when they close. A reset that loses messages shows in the counts.
  socket.on("error", () => {})
  return session
}

/**
 * A server cannot ask for `onread`, so the handle moves to a socket that can. A new buffer for each read would make
 * the responder the bottleneck for large bodies.
 */
const acceptPlain = (accepted) => {
  const callback = (length) => session.read(readBuffer.subarray(0, length))
  const session = attend(new net.Socket({ handle: accepted._handle, onread: { buffer: readBuffer, callback } }))
}

const acceptTls = (socket) => {
  const session = attend(socket)
  socket.on("data", (chunk) => session.read(chunk))
}

const listen = async (server) => {
  await once(server.listen(0, "127.0.0.1"), "listening")
  return server.address().port
}

serve({
  listen: () => listen(net.createServer({ pauseOnConnect: true }, acceptPlain)),
  listenTls: (credentials) => listen(tls.createServer(credentials, acceptTls)),
  reset: ({ headers, size, stock }) => {
    Object.assign(tally, { stock, size, headers, messages: 0, bytes: 0, latencies: [], errors: [] })
    cpuBefore = process.cpuUsage()
  },
  tally: () => {
    const { system, user } = process.cpuUsage(cpuBefore)
    return { ...tally, cpuSeconds: (user + system) / 1e6 }
  }
})
