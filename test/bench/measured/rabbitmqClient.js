/** rabbitmq-client, through its channel API, which does less for a message than its Publisher and Consumer. */
import { Connection } from "rabbitmq-client"
import { URL } from "node:url"
import { bestFrameMax, freshHeaders, makeAcks, makeInbox, publishFromLoops } from "./load.js"

export const open = async (job) => {
  const { contentType, decode } = job.byHand
  const url = new URL(job.url)
  // The others default to this user when the URL names none.
  if (url.username === "") Object.assign(url, { username: "guest", password: "guest" })
  const tls = job.ca === undefined ? {} : { tls: { ca: job.ca } }
  const connection = new Connection({ url: url.href, noDelay: true, frameMax: bestFrameMax(job), ...tls })
  const publisher = await connection.acquire()
  await publisher.confirmSelect()
  await publisher.queueDeclare({ queue: job.queue, durable: true, arguments: { "x-queue-type": job.queueType } })

  return {
    publish: (count, stopwatch) =>
      publishFromLoops(job, count, stopwatch, (body) =>
        publisher.basicPublish(
          // It would add a timestamp, which the others do not send.
          {
            routingKey: job.queue,
            durable: true,
            mandatory: true,
            contentType,
            timestamp: undefined,
            headers: freshHeaders(job)
          },
          body
        )
      ),
    consume: async (count) => {
      const channel = await connection.acquire()
      await channel.basicQos({ prefetchCount: job.prefetch })
      const inbox = makeInbox(job, count)
      const acks = makeAcks(job, (message, multiple) =>
        channel.basicAck({ deliveryTag: message.deliveryTag, multiple })
      )
      await channel.basicConsume({ queue: job.queue }, (message) => {
        inbox.receive(decode(message.body), message.headers)
        acks.ack(message)
      })
      await inbox.full
      acks.flush()
      await channel.close()
    },
    close: async () => {
      await publisher.close()
      await connection.close()
    }
  }
}
