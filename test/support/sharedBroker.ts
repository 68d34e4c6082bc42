import { inject } from "vitest"
import { attachBroker, type BrokerHandle } from "../../scripts/broker/index.js"

const attached = (): BrokerHandle => {
  const descriptor = inject("broker")
  if (descriptor === undefined) throw new Error("This test needs the shared broker: run it without NO_BROKER=1")
  return attachBroker(descriptor)
}

/**
 * The broker of this test run. Other files use it at the same time, so a test that stops a broker or raises an alarm
 * starts its own. It is looked up on use, which lets helpers import this module under `NO_BROKER=1`.
 */
export const broker: Pick<BrokerHandle, "url" | "port" | "streamUrl" | "streamPort" | "version" | "ctl" | "logs"> = {
  get url() {
    return attached().url
  },
  get port() {
    return attached().port
  },
  get streamUrl() {
    return attached().streamUrl
  },
  get streamPort() {
    return attached().streamPort
  },
  get version() {
    return attached().version
  },
  ctl: (...args) => attached().ctl(...args),
  logs: () => attached().logs()
}

/** Whether the shared broker is `version` or newer, as in `it.runIf(atLeast("3.13"))`. False if there is none. */
export const atLeast = (version: string): boolean =>
  inject("broker") !== undefined && broker.version.localeCompare(version, "en", { numeric: true }) >= 0
