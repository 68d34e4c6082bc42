export * from "effect4/Queue"
// Effect 4's `takeAll` waits for an item.
export { clear as takeAll, offerUnsafe as unsafeOffer } from "effect4/Queue"
