/** amqplib, with a callback for each confirm: no promise is made for a message. */
import amqplib from "amqplib"
import { freshHeaders, makeAcks, makeInbox } from "./load.js"

export const open = async (job) => {
  const { contentType, decode, encode } = job.byHand
  const connection = await amqplib.connect(job.url, { noDelay: true, ca: job.ca })
  const publisher = await connection.createConfirmChannel()
  await publisher.assertQueue(job.queue, { durable: true, arguments: { "x-queue-type": job.queueType } })

  const runCaller = (body, caller, count, stopwatch) =>
    new Promise((resolve, reject) => {
      let index = caller
      let started = 0
      const next = (error) => {
        if (error) return reject(error)
        stopwatch.stop(started)
        if (index >= count) return resolve()
        started = stopwatch.start(index)
        index += job.callers
        publisher.publish(
          "",
          job.queue,
          encode(body),
          { persistent: true, mandatory: true, contentType, headers: freshHeaders(job) },
          next
        )
      }
      next()
    })

  return {
    publish: (count, stopwatch) =>
      Promise.all(job.bodies.map((body, caller) => runCaller(body, caller, count, stopwatch))),
    consume: async (count) => {
      const channel = await connection.createChannel()
      await channel.prefetch(job.prefetch)
      const inbox = makeInbox(job, count)
      const acks = makeAcks(job, (message, multiple) => channel.ack(message, multiple))
      await channel.consume(job.queue, (message) => {
        inbox.receive(decode(message.content), message.properties.headers)
        acks.ack(message)
      })
      await inbox.full
      acks.flush()
      await channel.close()
    },
    close: () => connection.close()
  }
}
