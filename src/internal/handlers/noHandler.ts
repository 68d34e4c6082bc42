import * as Data from "effect/Data"

/**
 * No handler takes this kind of message, as while a newer version of the service is rolled out. No handler has failed,
 * so the message is parked whatever the failure policy.
 */
export class NoHandler extends Data.TaggedError("NoHandler")<{ readonly routingKey: string }> {
  override get message(): string {
    return `There is no handler for routing key "${this.routingKey}". Add one, or remove the queue's binding`
  }
}
