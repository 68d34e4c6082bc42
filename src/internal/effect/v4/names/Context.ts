export * from "effect4/Context"
export { Service as GenericTag, type Service as Tag } from "effect4/Context"
