// A program that starts a broker and never disposes of it. The launcher's tests end it in various ways.
import { startBroker } from "../../scripts/broker/index.js"

const broker = await startBroker()
// A broker does not keep its owner alive, but a listener on the channel to the test does.
process.on("message", () => {})
process.send?.(broker.descriptor)
