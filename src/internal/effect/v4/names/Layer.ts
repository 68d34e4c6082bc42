export * from "effect4/Layer"
export { effect as scoped, effectContext as scopedContext, effectDiscard as scopedDiscard } from "effect4/Layer"
