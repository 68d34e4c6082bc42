/** The major version of Effect that this run uses. */
export const EFFECT_VERSION = process.env.EFFECT_VERSION === "4" ? 4 : 3
