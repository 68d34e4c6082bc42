/** `@cloudamqp/amqp-client`, through its channel API, which does less for a message than its session API. */
import { AMQPClient } from "@cloudamqp/amqp-client"
import { URL } from "node:url"
import { bestFrameMax, freshHeaders, makeAcks, makeInbox, publishFromLoops } from "./load.js"

export const open = async (job) => {
  const { contentType, decode } = job.byHand
  const url = new URL(job.url)
  url.searchParams.set("frameMax", String(bestFrameMax(job)))
  const connection = await new AMQPClient(url.href, { ca: job.ca }).connect()
  // It has no option for this.
  connection.socket.setNoDelay(true)
  const publisher = await connection.channel()
  await publisher.confirmSelect()
  await publisher.queueDeclare(job.queue, { durable: true }, { "x-queue-type": job.queueType })

  return {
    publish: (count, stopwatch) =>
      publishFromLoops(job, count, stopwatch, (body) =>
        publisher.basicPublish("", job.queue, body, { deliveryMode: 2, contentType, headers: freshHeaders(job) }, true)
      ),
    consume: async (count) => {
      const channel = await connection.channel()
      await channel.basicQos(job.prefetch)
      const inbox = makeInbox(job, count)
      const acks = makeAcks(job, (message, multiple) => channel.basicAck(message.deliveryTag, multiple))
      await channel.basicConsume(job.queue, { noAck: false }, (message) => {
        inbox.receive(decode(message.body), message.properties.headers)
        acks.ack(message)
      })
      await inbox.full
      acks.flush()
      await channel.close()
    },
    close: () => connection.close()
  }
}
