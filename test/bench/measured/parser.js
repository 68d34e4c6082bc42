/** The frame parser alone, on deliveries that arrive in chunks as a socket would hand them over. */
import { Buffer } from "node:buffer"
import { URL } from "node:url"
import { delivery, FRAME_MAX } from "../responder/frames.js"

const CHUNK_SIZE = 64 * 1024

export const open = async (job) => {
  // By path, because the package does not export its internals.
  const { Parser } = await import(new URL("../../../dist/internal/amqp091/wire/parser.js", import.meta.url).href)
  const { bytes } = delivery({
    ...job,
    body: Buffer.alloc(job.size, 97),
    channel: 1,
    consumerTag: "bench",
    frameMax: FRAME_MAX
  })
  const perBlock = Math.ceil((16 * CHUNK_SIZE) / bytes.length)
  const block = Buffer.alloc(perBlock * bytes.length, bytes)
  const lastHeader = `header-${job.headers - 1}`
  const isWhole = (frame) =>
    frame.body.length === job.size && (job.headers === 0 || frame.properties.headers[lastHeader] !== undefined)

  return {
    parse: (count) => {
      const parser = new Parser(FRAME_MAX)
      let parsed = 0
      for (let left = count; left > 0; left -= perBlock) {
        const end = Math.min(left, perBlock) * bytes.length
        for (let at = 0; at < end; at += CHUNK_SIZE) {
          const frames = []
          parser.parse(block.subarray(at, Math.min(at + CHUNK_SIZE, end)), frames)
          for (const frame of frames) if (isWhole(frame)) parsed++
        }
      }
      if (parsed !== count) throw new Error(`${parsed} of ${count} messages came out whole`)
    },
    close: () => {}
  }
}
