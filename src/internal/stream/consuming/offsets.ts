/** Where one reader's offset is kept, if anywhere: in the user's store, or else on the broker under the reader's name. */
import * as Effect from "effect/Effect"
import type { OffsetStoreFailed } from "../../../AmqpError.js"
import { waitAtMost } from "../../effect/time.js"
import { OffsetSaver } from "../../handlers/offsetSaver.js"
import type { Progress } from "../../handlers/progress.js"
import { SavedOffset } from "../../handlers/savedOffset.js"
import type { ManagedConnection } from "../managed/managedConnection.js"
import type { CallError, RawConnection } from "../raw/rawConnection.js"
import { BrokerOffset } from "./brokerOffset.js"
import type { ReadSettings } from "./options.js"

export class Offsets {
  private readonly keeper: SavedOffset | BrokerOffset | undefined
  private readonly saver: OffsetSaver | undefined
  private isSaving = false

  constructor(
    private readonly connection: ManagedConnection,
    stream: string,
    { name, offsetStore, saveEveryMillis, start }: ReadSettings,
    socket: () => RawConnection | undefined,
    /** Gives nothing while the reader must not save. */
    private readonly current: () => Progress | undefined
  ) {
    const { background, settings } = connection
    if (offsetStore !== undefined)
      this.keeper = new SavedOffset(offsetStore.store, offsetStore.name, stream, settings.requestTimeoutMillis)
    else if (name !== undefined)
      this.keeper = new BrokerOffset(name, stream, start.moves && saveEveryMillis !== undefined, socket)
    if (this.keeper !== undefined && saveEveryMillis !== undefined)
      this.saver = new OffsetSaver(this.keeper, current, saveEveryMillis, background)
  }

  get areSaved(): boolean {
    return this.saver !== undefined
  }

  /** An offset on the broker goes with its stream, but one in a store may outlast it. */
  get mayBeStale(): boolean {
    return this.keeper instanceof SavedOffset
  }

  load(raw: RawConnection): Effect.Effect<Progress | Date | undefined, CallError | OffsetStoreFailed> {
    const { keeper } = this
    return keeper instanceof BrokerOffset ? keeper.load(raw) : (keeper?.load ?? Effect.succeed(undefined))
  }

  /** The subscription is lost, and the stream may be too. */
  lose(): void {
    if (this.keeper instanceof BrokerOffset) this.keeper.lose()
  }

  /** For a reader that goes on from its own offset, once it has surveyed the stream: finds out what the broker still has. */
  refresh(raw: RawConnection): Effect.Effect<unknown, CallError> {
    return this.areSaved && this.keeper instanceof BrokerOffset ? this.keeper.load(raw) : Effect.void
  }

  /** Saves now, and from then on at intervals. */
  get start(): Effect.Effect<void> {
    return Effect.suspend(() => {
      if (this.isSaving) return this.save
      this.isSaving = true
      return this.saver?.start ?? Effect.void
    })
  }

  get save(): Effect.Effect<void> {
    const { keeper } = this
    if (keeper === undefined || !this.areSaved) return Effect.void
    return Effect.asVoid(waitAtMost(keeper.save(this.current), this.connection.settings.closeTimeoutMillis))
  }

  /** A reader that never started has nothing to add. */
  get stop(): Effect.Effect<void> {
    return Effect.suspend(
      () => (this.isSaving && this.saver?.stop(this.connection.settings.closeTimeoutMillis)) || Effect.void
    )
  }
}
