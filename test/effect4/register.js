// For `node --import`, before tsx: with EFFECT_VERSION=4, runs the process on Effect 4.
import { register } from "node:module"

if (process.env.EFFECT_VERSION === "4") register("./redirect.js", import.meta.url)
