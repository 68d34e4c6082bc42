import { readFileSync } from "node:fs"
import { availableParallelism, cpus } from "node:os"

const PACKAGES = [
  "effect",
  "effect4",
  "amqplib",
  "@cloudamqp/amqp-client",
  "rabbitmq-client",
  "rabbitmq-stream-js-client"
]

const versionOf = (name: string): string => {
  // By path, because not every package exports its manifest.
  const manifest = new URL(`../../../node_modules/${name}/package.json`, import.meta.url)
  return (JSON.parse(readFileSync(manifest, "utf8")) as { version: string }).version
}

/** The hardware and the versions that figures depend on. */
export const describeSetUp = (brokerVersion: string | undefined): string =>
  [
    cpus()[0]?.model.trim() ?? "an unknown CPU",
    `${availableParallelism()} cores`,
    `Node ${process.versions.node}`,
    ...(brokerVersion === undefined ? [] : [`RabbitMQ ${brokerVersion}`]),
    ...PACKAGES.map((name) => `${name.replace("effect4", "effect")} ${versionOf(name)}`)
  ].join(", ")
