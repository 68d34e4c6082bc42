/** The soak of each protocol. A suite imports the library only as it runs, so that `--library` can redirect that. */
import { Effect, LogLevel } from "effect"
import type { BrokerNode } from "../../scripts/broker/index.js"
import { type Check, checksOf } from "./checks.js"
import { KINDS, planFaults } from "./plan.js"
import { render } from "./report.js"
import * as StreamChecks from "./streams/checks.js"
import * as StreamPlan from "./streams/plan.js"
import * as StreamReport from "./streams/report.js"

interface Size {
  readonly faults: number
  readonly messagesPerFault: number
}

interface Run {
  readonly nodes: ReadonlyArray<BrokerNode>
  readonly seed: number
  readonly faults: number
  readonly messages: number
  readonly kinds: ReadonlyArray<string>
  readonly progress: (line: string) => void
}

export interface Suite {
  readonly kinds: ReadonlyArray<string>
  readonly full: Size
  readonly quick: Size
  readonly leastMessagesPerFault: number
  /** Without `--verbose`. */
  readonly logLevel: LogLevel.LogLevel
  run(run: Run): Effect.Effect<{ readonly checks: ReadonlyArray<Check>; readonly report: string }, Error>
}

export const amqpSuite: Suite = {
  kinds: KINDS,
  full: { faults: 200, messagesPerFault: 5000 },
  quick: { faults: 20, messagesPerFault: 2000 },
  leastMessagesPerFault: 10,
  logLevel: LogLevel.Fatal,
  run: ({ faults, kinds, messages, nodes, progress, seed }) =>
    Effect.gen(function* () {
      const { soak } = yield* Effect.promise(() => import("./soak.js"))
      const findings = yield* soak(nodes, messages, planFaults(seed, faults, messages, kinds as typeof KINDS), progress)
      return { checks: checksOf(findings), report: render(findings) }
    })
}

export const streamSuite = (isNamed: boolean): Suite => ({
  kinds: StreamPlan.KINDS,
  full: { faults: 100, messagesPerFault: 10_000 },
  quick: { faults: StreamPlan.KINDS.length, messagesPerFault: 4000 },
  leastMessagesPerFault: 2000,
  // A member whose handler fails on purpose stops with a fatal entry.
  logLevel: LogLevel.None,
  run: ({ faults, kinds, messages, nodes, progress, seed }) =>
    Effect.gen(function* () {
      const { soak } = yield* Effect.promise(() => import("./streams/soak.js"))
      const plan = StreamPlan.planFaults(seed, faults, messages, kinds as typeof StreamPlan.KINDS)
      const findings = yield* soak({ nodes, messages, plan, isNamed, progress })
      return { checks: StreamChecks.checksOf(findings), report: StreamReport.render(findings) }
    })
})
