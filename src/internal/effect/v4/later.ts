/**
 * Effect 4 runs a fiber inside the call that resumes or interrupts it, which here is often in the middle of a change to
 * a ledger. So each such call waits for one shared microtask, as in Effect 3. That also lets one write serve many fibers.
 */
import * as Fiber from "effect4/Fiber"
import { MixedScheduler } from "effect4/Scheduler"

let tasks: Array<() => void> = []

const runTasks = (): void => {
  const due = tasks
  tasks = []
  for (const task of due) {
    try {
      task()
    } catch (error) {
      // It stays an uncaught error, but the other fibers still wake.
      queueMicrotask(() => {
        throw error
      })
    }
  }
}

/** A `TestClock` has a scheduler of its own, and waits only for the tasks that go through it. */
const throughScheduler = (task: () => void): (() => void) => {
  const scheduler = Fiber.getCurrent()?.cache.scheduler
  if (scheduler === undefined || scheduler instanceof MixedScheduler) return task
  const dispatcher = scheduler.makeDispatcher()
  dispatcher.scheduleTask(task, 0)
  return () => dispatcher.flush()
}

export const later = (task: () => void): void => {
  if (tasks.push(throughScheduler(task)) === 1) queueMicrotask(runTasks)
}
