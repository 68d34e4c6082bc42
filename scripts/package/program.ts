// The package check copies this into a project of its own, to run the main job against the installed library.
import { Effect } from "effect"
import { Connection } from "effect-rabbitmq"
import process from "node:process"
import { demo } from "../demo-job.js"

await Effect.runPromise(demo.pipe(Effect.scoped, Effect.provide(Connection.layer({ url: process.env.AMQP_URL }))))
