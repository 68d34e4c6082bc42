/**
 * The consumers of one scope. A scope runs its finalizers one after the other, so the last consumer would go on taking
 * work until all others had drained. Here the first to be stopped by a closing scope stops the rest too.
 */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Option from "effect/Option"
import * as Scope from "effect/Scope"
import { forkScope } from "#effect/fibers"

/** What a consumer can do ahead of its own finalizer. */
export interface EarlyStop {
  /** Begins its shutdown, and does not wait. */
  stop(): void
  /** No handler starts until the result is called. */
  pause(): () => void
}

interface Member {
  readonly early: EarlyStop
  stop(exit: Exit.Exit<unknown, unknown>): Effect.Effect<void>
}

/** How long paused consumers stay paused, so that they take no work before the scope's next finalizer stops them. */
const RESUME_MILLIS = 50

const groups = new WeakMap<Scope.Scope, ScopeGroup>()

export class ScopeGroup {
  /** The consumers that the scope owns, from `Consumer.start` or a layer. */
  readonly started: Set<Member> = new Set()
  /**
   * The consumers from `Consumer.run`, each in a fiber within the scope. That fiber may outlive the scope, so they are
   * only paused.
   */
  readonly running: Set<Member> = new Set()

  private constructor(private readonly scope: Scope.Scope) {}

  static of(scope: Scope.Scope): ScopeGroup {
    if (!groups.has(scope)) groups.set(scope, new ScopeGroup(scope))
    return groups.get(scope)!
  }

  static readonly current: Effect.Effect<ScopeGroup | undefined> = Effect.map(
    Effect.serviceOption(Scope.Scope),
    (scope) => (Option.isSome(scope) ? ScopeGroup.of(scope.value) : undefined)
  )

  stop(member: Member, exit: Exit.Exit<unknown, unknown>): Effect.Effect<void> {
    return Effect.suspend(() => {
      this.started.delete(member)
      this.running.delete(member)
      if (this.started.size + this.running.size === 0) return member.stop(exit)
      return Effect.flatMap(this.isClosing, (isClosing) => {
        if (!isClosing) return member.stop(exit)
        for (const other of this.started) other.early.stop()
        const resumes = [...this.running].map((other) => other.early.pause())
        const resumeAll = () => resumes.forEach((resume) => resume())
        return Effect.map(member.stop(exit), () => void setTimeout(resumeAll, RESUME_MILLIS).unref())
      })
    })
  }

  /**
   * `Scope` does not tell whether it is closing. But a scope forked from a closing one runs a new finalizer at once.
   */
  private get isClosing(): Effect.Effect<boolean> {
    return Effect.gen(this, function* () {
      let hasRun = false
      const child = yield* forkScope(this.scope)
      yield* Scope.addFinalizer(
        child,
        Effect.sync(() => (hasRun = true))
      )
      const isClosing = hasRun
      yield* Scope.close(child, Exit.void)
      return isClosing
    })
  }
}
