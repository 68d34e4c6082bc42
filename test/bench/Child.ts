/** A plain Node process that answers one request at a time. Its side is `serve.js`. */
import { type ChildProcess, fork } from "node:child_process"
import { once } from "node:events"

const DEADLINE_MS = 120_000

export class Child {
  private readonly process: ChildProcess
  private readonly exited: Promise<unknown>

  constructor(script: URL, variables: NodeJS.ProcessEnv = {}) {
    const env = { ...process.env, ...variables }
    // Its own `execArgv` keeps the TypeScript loader out.
    this.process = fork(script, { env, execArgv: ["--expose-gc"], stdio: ["ignore", "inherit", "inherit", "ipc"] })
    this.exited = once(this.process, "exit").catch(() => {})
  }

  async call<A = void>(name: string, input?: unknown): Promise<A> {
    const signal = AbortSignal.timeout(DEADLINE_MS)
    const answer = once(this.process, "message", { signal }) as Promise<[{ output: A; error?: string }]>
    this.process.send({ name, input })
    const [reply] = await Promise.race([answer, this.exited.then(() => [])]).catch((error: unknown) => {
      throw signal.aborted ? new Error(`"${name}" did not end within ${DEADLINE_MS / 1000} s`) : error
    })
    if (reply === undefined) throw new Error(`the process ended during "${name}"`)
    if (reply.error !== undefined) throw new Error(reply.error)
    return reply.output
  }

  async stop(): Promise<void> {
    this.process.kill("SIGKILL")
    await this.exited
  }
}
