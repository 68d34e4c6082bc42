import { once } from "node:events"
import { type AddressInfo, connect, createServer, type Socket } from "node:net"

const LOOPBACK = "127.0.0.1"

/** A TCP proxy on loopback that passes everything on late, a close too. It does not limit the bandwidth. */
export class DelayProxy {
  private roundTripMillis = 0
  private readonly sockets = new Set<Socket>()
  private readonly server = createServer({ noDelay: true }, (client) => {
    const target = connect({ host: LOOPBACK, port: this.targetPort, noDelay: true })
    this.forward(client, target)
    this.forward(target, client)
  })

  private constructor(private readonly targetPort: number) {}

  static async start(targetPort: number): Promise<DelayProxy> {
    const proxy = new DelayProxy(targetPort)
    await once(proxy.server.listen(0, LOOPBACK), "listening")
    return proxy
  }

  get url(): string {
    return `amqp://guest:guest@${LOOPBACK}:${(this.server.address() as AddressInfo).port}`
  }

  /** Call it once: bytes stay in order only because timers of equal length do. */
  startDelaying(roundTripMillis: number): void {
    this.roundTripMillis = roundTripMillis
  }

  close(): void {
    this.server.close()
    for (const socket of this.sockets) socket.destroy()
  }

  private forward(source: Socket, target: Socket): void {
    const later = (pass: () => void) =>
      this.roundTripMillis === 0 ? pass() : setTimeout(pass, this.roundTripMillis / 2)
    this.sockets.add(source)
    source
      .on("error", () => {})
      .on("data", (chunk: Buffer) => later(() => target.write(chunk)))
      .on("close", () => later(() => target.end()))
  }
}
