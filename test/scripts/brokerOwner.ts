// A program that starts a broker and never disposes of it. The launcher's tests end it in various ways.
import { startBroker } from "../../scripts/broker/index.js"

const broker = await startBroker()
process.on("message", () => {
  throw new Error("An uncaught error, as the test asked")
})
process.send?.(broker.descriptor)
