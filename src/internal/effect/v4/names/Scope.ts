export * from "effect4/Scope"
export { type Closeable as CloseableScope, provide as extend } from "effect4/Scope"
