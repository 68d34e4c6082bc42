export * from "effect4/Sink"
export { forEachArray as forEachChunk } from "effect4/Sink"
