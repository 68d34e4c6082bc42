export * from "effect4/Predicate"
export { isObject as isRecord } from "effect4/Predicate"
