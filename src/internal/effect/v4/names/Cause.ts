export * from "effect4/Cause"
export {
  findErrorOption as failureOption,
  hasDies as isDie,
  hasInterrupts as isInterrupted,
  hasInterruptsOnly as isInterruptedOnly,
  TimeoutError as TimeoutException
} from "effect4/Cause"
