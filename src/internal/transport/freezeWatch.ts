/**
 * A process that was suspended, as between serverless calls, has sent no heartbeats. A NAT may have forgotten its socket
 * meanwhile, and the heartbeat would take minutes to tell. So after a long gap the peer is asked for a sign of life.
 *
 * The wait for that is counted in ticks, between which input is read, so a busy event loop loses no connection.
 */
const TICK_MILLIS = 500
const GAP_MILLIS = 2500
const SILENT_TICKS = 7

export interface Watched {
  /** Whether there is a known reason for answers to stay away. */
  isExcused(): boolean
  probe(): void
  onSilence(): void
}

export class FreezeWatch {
  private timer: NodeJS.Timeout | undefined = undefined
  /** Set while an answer is due. */
  private silentTicks: number | undefined = undefined

  start(watched: Watched): void {
    // Each clock can miss a gap: the monotonic one stops while a machine sleeps, and the wall clock can be set back.
    let [wall, monotonic] = [Date.now(), performance.now()]
    const tick = (): void => {
      const gap = Math.max(Date.now() - wall, performance.now() - monotonic)
      ;[wall, monotonic] = [Date.now(), performance.now()]
      if (watched.isExcused()) this.heard()
      else if (this.silentTicks !== undefined) {
        if (++this.silentTicks >= SILENT_TICKS) watched.onSilence()
      } else if (gap >= GAP_MILLIS) {
        this.silentTicks = 0
        watched.probe()
      }
    }
    this.timer = setInterval(tick, TICK_MILLIS).unref()
  }

  heard(): void {
    this.silentTicks = undefined
  }

  stop(): void {
    clearInterval(this.timer)
  }
}
