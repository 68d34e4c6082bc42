/** The same driver, on Effect 4. */
import { register } from "node:module"

register("./effect4Hooks.js", import.meta.url)

export const { open } = await import("./effectRabbitmq.js")
