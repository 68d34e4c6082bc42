import { readFile } from "node:fs/promises"
import { type Command, withArgs } from "./command.js"
import { LOOPBACK } from "./ports.js"
import type { BrokerDescriptor, BrokerHandle } from "./types.js"

// Raised directly rather than through the watermark: it is immediate, and there is no setting to restore.
const MEMORY_ALARM = "{resource_limit, memory, node()}"

export const makeHandle = (descriptor: BrokerDescriptor, run: (command: Command) => Promise<string>): BrokerHandle => {
  const { port, tlsPort, streamPort, streamTlsPort, version, logFile } = descriptor
  const ctl = (...args: Array<string>) => run(withArgs(descriptor.ctl, args))
  return {
    url: `amqp://${LOOPBACK}:${port}`,
    port,
    tlsPort,
    streamUrl: `rabbitmq-stream://${LOOPBACK}:${streamPort}`,
    streamPort,
    streamTlsPort,
    version,
    ctl,
    logs: () => readFile(logFile, "utf8"),
    setMemoryAlarm: async (on) => {
      await ctl(
        "eval",
        on ? `rabbit_alarm:set_alarm({${MEMORY_ALARM}, []}).` : `rabbit_alarm:clear_alarm(${MEMORY_ALARM}).`
      )
    }
  }
}
