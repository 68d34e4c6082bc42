import { once } from "node:events"
import amqplib from "amqplib"
import type { BrokerNode } from "../../scripts/broker/index.js"

/** The exceptions with which a broker blames a client, and the ways in which its reader rejects bytes. */
const BLAME = new RegExp(
  "exception (precondition_failed|frame_error|syntax_error|command_invalid|channel_error|unexpected_frame|" +
    "not_allowed|not_implemented|access_refused|resource_locked)|bad_header|bad_payload|frame_too_large|unknown_frame"
)

/** Any client gets this answer from a node whose replica of a stream has yet to start. */
const NOT_THE_CLIENT = /replica on the local node/

export const protocolErrorsIn = (log: string): Array<string> =>
  log.split("\n").filter((line) => BLAME.test(line) && !NOT_THE_CLIENT.test(line))

/** Has another client ack what was never delivered, to show that the search finds this broker's wording. */
const provokeProtocolError = async (url: string): Promise<void> => {
  const connection = (await amqplib.connect(url)).on("error", () => {})
  const channel = await connection.createChannel()
  const refused = once(channel, "error")
  channel.ack({ fields: { deliveryTag: 1 } } as amqplib.Message)
  await refused
  await connection.close()
}

export const searchLogs = async (nodes: ReadonlyArray<BrokerNode>): Promise<Array<string>> => {
  const search = async () => (await Promise.all(nodes.map((node) => node.logs()))).flatMap(protocolErrorsIn)
  const found = await search()
  if (found.length > 0) return found
  for (let attempt = 0; attempt < 10; attempt++) {
    await Promise.allSettled(nodes.map((node) => provokeProtocolError(node.url)))
    if ((await search()).length > 0) return found
  }
  return ["The search of the logs missed an error that was provoked on purpose"]
}
