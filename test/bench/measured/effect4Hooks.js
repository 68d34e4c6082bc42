/** Module hooks that give the process what a project on Effect 4 has: that major as `effect`, and the entry for it. */
export const resolve = (specifier, context, next) =>
  next(specifier.replace(/^effect(?=\/|$)/, "effect4").replace(/^effect-rabbitmq$/, "effect-rabbitmq/v4"), context)
