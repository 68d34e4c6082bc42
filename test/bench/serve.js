/** The child's side of `Child.ts`. */
import process from "node:process"

/** Answers each request with the handler of that name, and exits when the parent is gone. */
export const serve = (handlers) => {
  process.on("disconnect", () => process.exit())
  process.on("message", async ({ input, name }) => {
    try {
      process.send({ output: await handlers[name](input) })
    } catch (error) {
      process.send({ error: error?.stack ?? String(error) })
    }
  })
}
