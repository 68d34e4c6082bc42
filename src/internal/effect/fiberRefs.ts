import type * as Fiber from "effect/Fiber"
import type * as FiberRefs from "effect/FiberRefs"

interface WithSetter {
  setFiberRefs(refs: FiberRefs.FiberRefs): void
}

/**
 * Gives a function, for the fiber itself to call, that puts its refs back as they are now.
 * It uses a method that Effect does not make public, as `Effect.setFiberRefs` cannot remove a ref that was added.
 */
export const refsRestorer = (fiber: Fiber.RuntimeFiber<unknown, unknown>): (() => void) => {
  const refs = fiber.getFiberRefs()
  return () => {
    if (fiber.getFiberRefs() !== refs) (fiber as unknown as WithSetter).setFiberRefs(refs)
  }
}
