/**
 * Heartbeats in both directions. They run on real time, as the broker's do.
 *
 * Silence is counted in ticks, not read from a clock. After the event loop has been busy, one late tick fires, and the
 * waiting input is read before the next: so a stall of this process is not taken for a dead peer.
 */
import type { WriteBuffer } from "../bytes/writeBuffer.js"
import type { FrameSource, SocketWriter } from "./socketWriter.js"

const TICKS_PER_INTERVAL = 3
const SILENT_INTERVALS = 2

export class Heartbeat implements FrameSource {
  isAwake = false
  private silentTicks = 0
  private timer: NodeJS.Timeout | undefined = undefined

  constructor(private readonly frame: Uint8Array) {}

  /** `isReadPaused` tells that the raw connection has stopped reading on purpose. */
  start(
    seconds: number,
    writer: SocketWriter,
    isReadPaused: () => boolean,
    onSilence: (seconds: number) => void
  ): void {
    if (seconds === 0) return
    this.timer = setInterval(
      () => {
        if (isReadPaused()) this.heard()
        if (++this.silentTicks > TICKS_PER_INTERVAL * SILENT_INTERVALS) onSilence(seconds * SILENT_INTERVALS)
        else writer.wake(this)
      },
      (seconds * 1000) / TICKS_PER_INTERVAL
    )
  }

  heard(): void {
    this.silentTicks = 0
  }

  stop(): void {
    clearInterval(this.timer)
  }

  fill(writeBuffer: WriteBuffer): boolean {
    writeBuffer.out.bytes(this.frame)
    return false
  }
}
