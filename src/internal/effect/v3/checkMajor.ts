/** The build makes this the first import of each public module, so that it runs before anything that needs Effect 3. */
import * as Effect from "effect/Effect"

if (!("catchAll" in Effect)) {
  throw new Error(
    'This entry of effect-rabbitmq is for Effect 3, but Effect 4 is installed. Import from "effect-rabbitmq/v4", ' +
      'or from a subpath of it such as "effect-rabbitmq/v4/Publisher".'
  )
}
