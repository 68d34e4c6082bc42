/** rabbitmq-stream-js-client, with as many messages unconfirmed as this client has. It checks no checksums. */
import { connect, Offset } from "rabbitmq-stream-js-client"
import { creditsOnChunkReceived } from "rabbitmq-stream-js-client/dist/consumer_credit_policy.js"
import { URL } from "node:url"
import { BATCH_SIZE, makeInbox } from "./load.js"

/** Its default of one chunk at a time leaves the socket idle. */
const CREDIT = 10

export const open = async (job) => {
  const { hostname, port } = new URL(job.url)
  const client = await connect({ hostname, port: Number(port), username: "guest", password: "guest", vhost: "/" })
  const publisher = await client.declarePublisher({ stream: job.queue, maxChunkLength: BATCH_SIZE })
  let unconfirmed = 0
  let wake = () => {}
  publisher.on("publish_confirm", (code, ids) => {
    if (code !== null) throw new Error(`a publish failed with code ${code}`)
    unconfirmed -= ids.length
    wake()
  })
  const untilAtMost = async (count) => {
    while (unconfirmed > count) await new Promise((resolve) => (wake = resolve))
  }

  return {
    publish: async (count) => {
      for (let sent = 0; sent < count;) {
        await untilAtMost((job.batches - 1) * BATCH_SIZE)
        for (const end = Math.min(sent + BATCH_SIZE, count); sent < end; sent++) {
          unconfirmed++
          await publisher.send(job.bodies[sent % job.callers])
        }
        await publisher.flush()
      }
      await untilAtMost(0)
    },
    consume: async (count) => {
      const inbox = makeInbox(job, count)
      const from = { stream: job.queue, offset: Offset.first(), creditPolicy: creditsOnChunkReceived(CREDIT, 1) }
      const consumer = await client.declareConsumer(from, ({ content }) => inbox.receive(content))
      await inbox.full
      await client.closeConsumer(consumer.extendedId)
    },
    close: () => client.close()
  }
}
