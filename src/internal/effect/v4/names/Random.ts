export * from "effect4/Random"
export { nextBetween as nextRange } from "effect4/Random"
