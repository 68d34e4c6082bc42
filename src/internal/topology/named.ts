/** How users name what they have declared. */

/** A handle, or a name. */
export type Named = string | { readonly name: string }

export const nameOf = (named: Named): string => (typeof named === "object" && named !== null ? named.name : named)
