/**
 * Effect 4 runs a fiber inside the call that resumes or interrupts it, which here is often in the middle of a change to
 * a ledger. So each such call waits for one shared microtask, as in Effect 3. That also lets one write serve many fibers.
 */
import * as Fiber from "effect4/Fiber"
import { MixedScheduler, type Scheduler } from "effect4/Scheduler"

type Task = (argument: never) => void

/** Each task is followed by its argument, which saves a closure for each wake-up. */
let tasks: Array<unknown> = []

const runTasks = (): void => {
  const due = tasks
  tasks = []
  for (let at = 0; at < due.length; at += 2) {
    const task = due[at] as Task
    try {
      task(due[at + 1] as never)
    } catch (error) {
      // It stays an uncaught error, but the other fibers still wake.
      queueMicrotask(() => {
        throw error
      })
    }
  }
}

/** A `TestClock` has a scheduler of its own, and waits only for the tasks that go through it. */
const throughScheduler = <A>(scheduler: Scheduler, task: (argument: A) => void, argument: A): Task => {
  const dispatcher = scheduler.makeDispatcher()
  dispatcher.scheduleTask(() => task(argument), 0)
  return () => dispatcher.flush()
}

export const later = <A = void>(task: (argument: A) => void, argument?: A): void => {
  const scheduler = Fiber.getCurrent()?.cache.scheduler
  const isUsual = scheduler === undefined || scheduler instanceof MixedScheduler
  if (tasks.push(isUsual ? task : throughScheduler(scheduler, task, argument as A), argument) === 2)
    queueMicrotask(runTasks)
}
